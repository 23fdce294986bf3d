"""Responses, poles, Gramians and sensitivities."""
