//! The TLS record layer delivers the same bytes, and ends the same way, as rustls's own.
//!
//! Input: a byte for the cipher suite, and four for each step of a script of records.

#![no_main]
#![allow(dead_code)]

#[path = "../../../engine/src/io/tls/channel.rs"]
mod channel;
#[path = "../../../engine/src/io/tls/differential.rs"]
mod differential;
#[path = "../../../engine/src/io/tls/handshake.rs"]
mod handshake;
#[path = "../../../engine/src/io/tls/hello.rs"]
mod hello;
#[path = "../../../engine/src/io/tls/keys.rs"]
mod keys;
#[path = "../../../engine/src/io/tls/traffic.rs"]
mod traffic;

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    differential::compare(script);
});
