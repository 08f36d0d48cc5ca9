//! A handler and one request's state behind a trait object, so that the engine is compiled once
//! and not in each application.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::guard::{Hook, guard, panicked};
use crate::api::action::Action;
use crate::api::destination::Destination;
use crate::api::handler::{Handler, PartBegin, PartEnd};
use crate::api::outcome::{Outcome, ReplyRecord};
use crate::api::reply::Reply;
use crate::api::request::Request;
use crate::form::Progress;
use crate::{Field, Problem};

pub(crate) trait AnyHandler: Send + Sync {
    /// If the request's state cannot be made, the hooks are the default ones, and there is a problem.
    fn begin(&self) -> (Box<dyn Hooks + '_>, Option<Problem>);
    fn replied(&self, record: &ReplyRecord<'_>);
}

impl<H: Handler> AnyHandler for H {
    fn begin(&self) -> (Box<dyn Hooks + '_>, Option<Problem>) {
        match catch_unwind(H::State::default) {
            Ok(state) => (
                Box::new(Bound {
                    handler: self,
                    state,
                }),
                None,
            ),
            Err(panic) => (
                Box::new(Bound {
                    handler: &(),
                    state: (),
                }),
                Some(panicked("State::default", &*panic)),
            ),
        }
    }

    fn replied(&self, record: &ReplyRecord<'_>) {
        let _ = catch_unwind(AssertUnwindSafe(|| Handler::replied(self, record)));
    }
}

pub(crate) trait Hooks {
    fn request<'a>(&'a mut self, request: &'a mut Request) -> Hook<'a, Action>;
    fn field<'a>(&'a mut self, request: &'a Request, field: &'a Field) -> Hook<'a, ()>;
    fn part_begin<'a>(
        &'a mut self,
        request: &'a Request,
        part: &'a PartBegin<'a>,
    ) -> Hook<'a, Destination>;
    fn progress<'a>(&'a mut self, request: &'a Request, progress: Progress) -> Hook<'a, ()>;
    fn part_end<'a>(&'a mut self, request: &'a Request, part: PartEnd) -> Hook<'a, ()>;
    fn body_end<'a>(&'a mut self, request: &'a Request) -> Hook<'a, ()>;
    fn complete<'a>(&'a mut self, request: &'a Request, outcome: Outcome) -> Hook<'a, Reply>;
    fn error<'a>(&'a mut self, request: &'a Request, problem: Problem) -> Hook<'a, Reply>;
    /// Drops the state, which must not cost the request its reply.
    fn end(self: Box<Self>);
}

struct Bound<'h, H: Handler> {
    handler: &'h H,
    state: H::State,
}

// Each call is made inside its `async` block, since a hook that is not an `async fn` can panic
// before it returns its future.
impl<H: Handler> Hooks for Bound<'_, H> {
    fn request<'a>(&'a mut self, request: &'a mut Request) -> Hook<'a, Action> {
        guard(async move { self.handler.request(request, &mut self.state).await })
    }

    fn field<'a>(&'a mut self, request: &'a Request, field: &'a Field) -> Hook<'a, ()> {
        guard(async move { self.handler.field(request, &mut self.state, field).await })
    }

    fn part_begin<'a>(
        &'a mut self,
        request: &'a Request,
        part: &'a PartBegin<'a>,
    ) -> Hook<'a, Destination> {
        guard(async move {
            self.handler
                .part_begin(request, &mut self.state, part)
                .await
        })
    }

    fn progress<'a>(&'a mut self, request: &'a Request, progress: Progress) -> Hook<'a, ()> {
        guard(async move {
            self.handler
                .progress(request, &mut self.state, progress)
                .await
        })
    }

    fn part_end<'a>(&'a mut self, request: &'a Request, part: PartEnd) -> Hook<'a, ()> {
        guard(async move { self.handler.part_end(request, &mut self.state, part).await })
    }

    fn body_end<'a>(&'a mut self, request: &'a Request) -> Hook<'a, ()> {
        guard(async move { self.handler.body_end(request, &mut self.state).await })
    }

    fn complete<'a>(&'a mut self, request: &'a Request, outcome: Outcome) -> Hook<'a, Reply> {
        guard(async move {
            self.handler
                .complete(request, &mut self.state, outcome)
                .await
        })
    }

    fn error<'a>(&'a mut self, request: &'a Request, problem: Problem) -> Hook<'a, Reply> {
        guard(async move { Ok(self.handler.error(request, &mut self.state, problem).await) })
    }

    fn end(self: Box<Self>) {
        let _ = catch_unwind(AssertUnwindSafe(|| drop(self)));
    }
}
