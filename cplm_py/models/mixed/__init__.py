"""Mixed models with lme4's conventions, and hierarchical GLMs."""
