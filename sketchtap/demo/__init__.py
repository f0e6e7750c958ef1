"""`sketchtap demo`: the whole system on generated traffic, on loopback, in a temporary folder."""
