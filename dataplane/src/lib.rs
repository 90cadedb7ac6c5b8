//! The forwarder: tables, pipeline, AF_XDP and workers.
