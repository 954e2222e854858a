"""The network: case data, admittances and the power flow."""
