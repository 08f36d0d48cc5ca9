//! When a request's head arrived, and the place among the changes to its path that follows from that.
//!
//! Only playlists and live paths are ordered by arrival, since only encoders send one change after
//! another without waiting for replies. All other changes take the order of their commits.

use std::time::Instant;

use crate::api::{Plan, Shared, Target};
use crate::http::{Head, is_playlist};
use crate::store::Place;

pub(super) struct Arrival {
    began: Instant,
    /// Held from the head on by a request that may turn out to be ordered.
    place: Option<Box<Place>>,
}

impl Arrival {
    /// Must be called as soon as `head` has been read. It reached this host at `began`.
    pub(super) fn new(shared: &Shared, head: &Head, began: Instant) -> Self {
        let may_be_ordered = matches!(head.method(), "PUT" | "POST" | "DELETE")
            && (is_playlist(head.path())
                || shared.live.has_folders() && !head.path().ends_with('/'));
        let place = may_be_ordered.then(|| Box::new(shared.order.announce(head.path(), began)));
        Self { began, place }
    }

    /// The request's place, now that the handler has chosen `plan`.
    pub(super) fn into_place(self, shared: &Shared, head: &Head, plan: &Plan) -> Option<Place> {
        let (Plan::Delete(path)
        | Plan::Receive(Target::Exact(path, _))
        | Plan::Offer(Target::Exact(path, _))) = plan
        else {
            return None;
        };
        if !is_playlist(path.as_str()) && shared.live.folder_of(path).is_none() {
            return None;
        }
        let announce = || shared.order.announce(head.path(), self.began);
        let mut place = self.place.map_or_else(announce, |place| *place);
        place.name(path);
        if matches!(plan, Plan::Delete(_)) {
            place.end(self.began);
        }
        Some(place)
    }
}
