//! Fills a struct from a form with a field, a JSON part and files, skipping a disguised program.
//!
//! ```sh
//! cargo run --example collected_form
//! ```

use forebay_engine::form::{Entry, Error, Form, Limits, OnReject};
use serde::Deserialize;

const BODY: &str = "--B
Content-Disposition: form-data; name=title

Harbour at dawn
--B
Content-Disposition: form-data; name=place
Content-Type: application/json

{\"lat\": 54.3, \"lon\": 10.1}
--B
Content-Disposition: form-data; name=notes; filename=tides.csv
Content-Type: text/csv

06:12,high
--B
Content-Disposition: form-data; name=notes; filename=readme.txt
Content-Type: text/plain

\x7fELF
--B--
";

#[derive(Deserialize)]
struct Upload {
    title: String,
    place: Place,
    #[serde(default)]
    notes: Vec<Entry>,
}

#[derive(Deserialize)]
struct Place {
    lat: f64,
    lon: f64,
}

fn main() -> Result<(), Error> {
    let limits = Limits::default()
        .allow_types(["text/*"])?
        .on_reject(OnReject::Skip);
    let form = Form::parse(BODY, "multipart/form-data; boundary=B", limits)?;
    let Upload {
        title,
        place,
        notes,
    } = form.deserialize()?;
    println!("{title:?} at {}, {}", place.lat, place.lon);
    for note in notes {
        println!(
            "{:?}: {:?}",
            note.filename().unwrap_or_default(),
            note.text()?
        );
    }
    for file in form.rejected() {
        println!("skipped: {}", file.error());
    }
    Ok(())
}
