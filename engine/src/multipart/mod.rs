//! Multipart bodies: bytes in, events out. No I/O and no clock.
