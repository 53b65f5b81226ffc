"""What tests and benchmarks share: recordings, servers, peers and published examples."""
