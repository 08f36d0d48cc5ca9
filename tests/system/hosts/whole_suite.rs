//! The outside suite and the engine's embedding tests on Linux 6.1. Under emulation that takes too
//! long for CI, so it runs only when it is asked for:
//!
//! ```sh
//! sudo -E tests/system.sh whole_suite --ignored --nocapture
//! ```
//!
//! The server is a release build, or the one in the folder that `TEST_BINARIES` names by its full
//! path. `TEST_GUEST_ARGS` goes to both test binaries, as in `TEST_GUEST_ARGS='tls:: --skip slow'`.

use super::builds;
use super::guest::Guest;
use super::kernel::LINUX_6_1;

#[test]
#[ignore = "too slow for CI"]
fn the_whole_outside_suite_passes_on_linux_6_1() {
    let guest = Guest {
        patience_minutes: 120,
        ..Guest::new(LINUX_6_1)
    };
    let arguments = std::env::var("TEST_GUEST_ARGS").unwrap_or_default();
    // The manual's checks read the checkout, which the guest does not have.
    guest.run(&builds::suites(), &format!("--skip manual:: {arguments}"));
}
