//! Splits a multipart body on standard input into numbered files, part by part.
//!
//! ```sh
//! cargo run --example pull_reader -- 'multipart/form-data; boundary=B' FOLDER < body
//! ```

use std::{env, error::Error, fs, io, path::Path, process::ExitCode};

use forebay_engine::form::{Limits, Reader};

fn split(content_type: &str, folder: &Path) -> Result<(), Box<dyn Error>> {
    let mut reader = Reader::new(io::stdin().lock(), content_type, Limits::default())?;
    fs::create_dir_all(folder)?;
    let mut files = 0;
    while let Some(part) = reader.next_part()? {
        let name = part.name().to_owned();
        if let Some(filename) = part.filename().map(str::to_owned) {
            // The client's file name is never used as a path.
            files += 1;
            let path = folder.join(format!("part-{files}"));
            let size = part.save(&path)?;
            println!(
                "{name:?}: {filename:?}, {size} bytes, in {}",
                path.display()
            );
        } else {
            println!("{name:?}: {:?}", part.text()?);
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    let outcome = match &env::args().collect::<Vec<_>>()[..] {
        [_, content_type, folder] => split(content_type, folder.as_ref()),
        _ => Err("usage: pull_reader CONTENT_TYPE FOLDER < BODY".into()),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("{error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
