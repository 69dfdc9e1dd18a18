"""Follows the uplinks, and steers other programs' traffic over them."""
