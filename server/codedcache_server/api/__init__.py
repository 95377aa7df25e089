"""HTTP: who may call, and what each route does."""
