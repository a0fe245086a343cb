"""Pictures of results and paths. Nothing else imports this package, since matplotlib is slow."""
