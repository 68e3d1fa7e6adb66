"""All the English of events, advisories and findings, made from their records."""
