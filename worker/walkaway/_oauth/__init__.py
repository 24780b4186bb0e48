"""The wire: keys, assertions, DPoP, requests and replies. No Redis, no jobs."""
