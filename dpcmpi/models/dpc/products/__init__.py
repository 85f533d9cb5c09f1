"""Maps, predictions, averages and tables: functions of any fitted model's draws."""
