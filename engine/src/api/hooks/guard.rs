//! A panic in the application's code stops here, and becomes that request's 500.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};

use crate::Problem;

/// A hook's future. It is boxed as it is, since each `async` block around it would copy it.
pub(crate) struct Hook<'a, T>(Pin<Box<dyn Future<Output = Result<T, Problem>> + 'a>>);

#[inline]
pub(crate) fn guard<'a, T>(hook: impl Future<Output = Result<T, Problem>> + 'a) -> Hook<'a, T> {
    Hook(Box::pin(hook))
}

impl<T> Future for Hook<'_, T> {
    type Output = Result<T, Problem>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        // The request's state is seen again only by the error hook, which has to expect anything.
        catch_unwind(AssertUnwindSafe(|| self.0.as_mut().poll(cx)))
            .unwrap_or_else(|panic| Poll::Ready(Err(panicked("a hook", &*panic))))
    }
}

pub(super) fn panicked(what: &str, panic: &dyn Any) -> Problem {
    let text = panic.downcast_ref::<&str>().copied();
    let text = text.or(panic.downcast_ref::<String>().map(String::as_str));
    Problem::internal(format!("{what} panicked: {}", text.unwrap_or("no message")))
}
