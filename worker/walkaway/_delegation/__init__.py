"""Taking, refreshing, narrowing and using a delegation. No Redis, no arq."""
