//! Following the journal.

use std::{fs::File, io};

use forebay_engine::{FileVersion, Follower, Receipt, Server, StorePath};

use crate::engine::{ask, local};

#[test]
fn a_follower_is_given_what_was_stored() -> io::Result<()> {
    let (dir, long) = (tempfile::tempdir()?, crate::handler::LONG);
    let server = local(Server::builder(dir.path())).start(()).unwrap();
    same! { ask(&server, "POST /", "", "hello").0 => 201; }
    let follower: Follower = io::Result::unwrap(server.follow("reader"));
    let event: Receipt = follower.next(long)?.unwrap();
    let path: &StorePath = event.files()[0].path();
    match follower.open(1_u64, path)? {
        FileVersion::Current(file) => assert_eq!(io::read_to_string::<File>(file)?, "hello"),
        _ => panic!("the file is not current"),
    }
    same! {
        follower.free(1, path)? => true; follower.confirm(1)? => (); follower.confirmed() => 1_u64;
        server.stopper().stop(long) => (); server.wait().is_ok() => true;
    }
    Ok(())
}
