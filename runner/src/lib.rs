//! Runs litmus tests: harness, SASS verification, devices and campaigns.
