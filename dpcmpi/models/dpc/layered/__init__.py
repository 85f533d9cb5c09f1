"""The layered model: process convolutions at doubling spacings, with learned variances."""
