"""The search for orders and delays: cheap evidence first, and then a few fits."""
