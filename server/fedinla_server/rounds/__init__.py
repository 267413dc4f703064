"""`Sites` over gRPC: asking every site, adding the answers, and replaying what is stored."""
