//! A panic in the application's code stops here, and becomes that request's 500.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::task::Poll;

use crate::Problem;

pub(crate) type Hook<'a, T> = Pin<Box<dyn Future<Output = Result<T, Problem>> + 'a>>;

pub(crate) fn guard<'a, T>(hook: impl Future<Output = Result<T, Problem>> + 'a) -> Hook<'a, T> {
    Box::pin(async {
        let mut hook = pin!(hook);
        std::future::poll_fn(|cx| {
            // The request's state is seen again only by the error hook, which has to expect anything.
            catch_unwind(AssertUnwindSafe(|| hook.as_mut().poll(cx)))
                .unwrap_or_else(|panic| Poll::Ready(Err(panicked("a hook", &*panic))))
        })
        .await
    })
}

pub(super) fn panicked(what: &str, panic: &dyn Any) -> Problem {
    let text = panic.downcast_ref::<&str>().copied();
    let text = text.or(panic.downcast_ref::<String>().map(String::as_str));
    Problem::internal(format!("{what} panicked: {}", text.unwrap_or("no message")))
}
