//! Stores that releases wrote, as server/released_stores/make.sh leaves them.

use std::path::Path;

use flate2::read::GzDecoder;

/// Unpacks the store of the release at `commit` to `dir/store`. `dir/urls` has a file for each of its
/// resumable uploads, with the path of that upload's URL.
pub fn unpack_release(commit: &str, dir: &Path) {
    let archives = Path::new(env!("CARGO_MANIFEST_DIR")).join("server/released_stores");
    let archive = std::fs::File::open(archives.join(format!("{commit}.tar.gz"))).unwrap();
    let mut archive = tar::Archive::new(GzDecoder::new(archive));
    archive.unpack(dir).unwrap();
}
