//! The XDP program that steers traffic to AF_XDP, and its loader.
