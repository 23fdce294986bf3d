"""The calls that judge a given controller: proofs, margins, worst cases, costs and responses."""
