//! `/resumable/ID`: a tus upload's own URL.

use forebay_engine::{Action, Problem, Request};

use super::methods::options;
use crate::access::{Access, Right, TicketLimit};

pub(crate) const RESUMABLE: &str = "/resumable/";

/// The client must be allowed to create files where the upload goes.
pub(super) async fn route(
    access: &Access,
    request: &mut Request,
    id: &str,
    limit: &mut TicketLimit,
) -> Result<Action, Problem> {
    if request.method() == "OPTIONS" {
        return Ok(options(request, "GET, HEAD, PATCH, DELETE, OPTIONS"));
    }
    let grant = access.identify(request)?;
    let right = if request.method() == "GET" && grant.has(Right::Read) {
        Right::Read
    } else {
        Right::Create
    };
    grant.require(right)?;
    let upload = request.resumable_upload(id).await?;
    grant.check_folder(upload.folder())?;
    *limit = grant.impose_with(upload.scope(), request)?;
    access.carry_on(request);
    Ok(Action::resume(upload))
}

pub(super) fn speaks_tus(request: &Request) -> bool {
    request.header("tus-resumable").is_some()
}

/// A tus upload's URL is a credential. Its start is enough to tell uploads apart.
pub(super) fn without_secret(path: &str) -> &str {
    const KEPT: usize = 8;
    match path.find('-') {
        Some(dash) if path.starts_with(RESUMABLE) => {
            &path[..path.floor_char_boundary(dash + 1 + KEPT)]
        }
        _ => path,
    }
}
