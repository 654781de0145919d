"""Forecasts of each action's reward, costs and values, and how they are fitted."""
