"""The single-lattice model. `definition` states it, and `model` is its one way in."""
