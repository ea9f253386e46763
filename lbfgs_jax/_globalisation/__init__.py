"""What methods share: their protocol, line searches and the trust region."""
