"""Direct collocation under IPOPT."""
