//! Network namespaces, links and hosts for the demo, tests and benchmark.
