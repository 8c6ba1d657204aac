"""Listeners, who may use them, and what each request is answered."""
