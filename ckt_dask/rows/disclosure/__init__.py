"""What a fit may keep of its rows: no value that belongs to fewer than five of them."""
