//! Takes a resumable upload that lies whole in staging through the filters and hooks, as if it
//! had just come in a form. It is read only as far as something needs to see its bytes.

use super::parts::Parts;
use super::screen::Screen;
use crate::Problem;
use crate::checksum::Hashers;
use crate::io::Block;
use crate::store::UploadRecord;
use crate::upload::resumable::target::{claimed_by, file_head};

/// `hashers` are the checksums that have seen all of the file already.
pub(crate) async fn replay(
    parts: &mut Parts<'_, '_>,
    record: &UploadRecord,
    hashers: Hashers,
) -> Result<(), Problem> {
    let (request, head) = (parts.exchange.request, file_head(record));
    let io = &request.context.io;
    let Some(file) = parts.files.written().await? else {
        return Err(Problem::internal("a whole upload has no staged file"));
    };
    let mut first = Vec::new();
    if request.peek > 0 || request.limits.filters_files() {
        let mut reader = file.reader(io, 0).await?;
        let wanted = request.peek.max(Screen::FILTERED_BYTES as usize);
        while first.len() < wanted
            && let Some(bytes) = reader.next().await?
        {
            first.extend(bytes);
        }
    }
    Screen::filters(head.clone(), &request.limits).judge(&first)?;

    parts.file_claim = claimed_by(record)?;
    let hooks = async {
        for field in &record.fields {
            parts.add_field(field.clone()).await?;
        }
        parts.begin_file(head, &first).await?;
        if !parts.files.skip(file.len, hashers) {
            let mut reader = file.reader(io, 0).await?;
            while let Some(bytes) = reader.next().await? {
                parts.write(&bytes, &Block::default()).await?;
                parts.charge(bytes.len())?;
            }
        }
        parts.end_file().await?;
        parts.exchange.hooks.body_end(request).await
    };
    request.bounded(std::pin::pin!(hooks)).await
}
