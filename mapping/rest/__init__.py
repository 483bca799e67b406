"""What the service needs to know of FHIR's REST API: searches, writes and Subscriptions."""
