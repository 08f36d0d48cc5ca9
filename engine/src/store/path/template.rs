//! Turns a template and a client's name for a file into a safe path.
//!
//! No name is refused: whatever a client calls its file, it gets some path inside `files/`.

use std::str::FromStr;

use unicode_normalization::UnicodeNormalization;

use super::store_path::{MAX_NAME, MAX_PATH, too_long};
use crate::api::Problem;
use crate::store::{Stamp, StorePath};

/// A longer ending is a part of the name, not its extension.
const MAX_EXTENSION: usize = 32;
/// Kept free for the mark that tells equal names apart.
const MAX_MARK: usize = 48;
const PLACEHOLDERS: &str =
    "date, time, year, month, day, hour, minute, id, name, stem, ext, path, field";

/// A name template is not usable. The message says why.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct TemplateError(String);

/// Where files go that the client did not give a path, such as `{date}/{time}/{id}-{name}`,
/// which is the default.
///
/// | placeholder | value |
/// |---|---|
/// | `{date}`, `{time}` | `2026-12-20` and `1005`, in UTC |
/// | `{year}`, `{month}`, `{day}`, `{hour}`, `{minute}` | their parts |
/// | `{id}` | the request's id |
/// | `{name}` | the client's name for the file, without its folders |
/// | `{stem}`, `{ext}` | that name before and after its last dot |
/// | `{path}` | that name with the client's folders |
/// | `{field}` | the name of the form field |
///
/// Each segment is made safe, and a path that is taken gets a mark before its extension, so no
/// template can overwrite a file or leave the store. A folder gets a mark if a file is in its place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NameTemplate(String);

/// What the client said of a file.
pub(crate) struct Original<'a> {
    pub(crate) field: &'a str,
    pub(crate) name: &'a str,
    pub(crate) path: Option<&'a str>,
}

impl Default for NameTemplate {
    fn default() -> Self {
        Self("{date}/{time}/{id}-{name}".into())
    }
}

impl FromStr for NameTemplate {
    type Err = TemplateError;

    fn from_str(template: &str) -> Result<Self, TemplateError> {
        let fail = |why: String| {
            TemplateError(format!(
                "the name template {template:?} cannot be used: {why}"
            ))
        };
        StorePath::checked(template.to_owned()).map_err(|error| fail(error.detail().into()))?;
        let mut rest = template;
        while let Some(start) = rest.find(['{', '}']) {
            let placeholder = rest[start..]
                .strip_prefix('{')
                .and_then(|tail| tail.split_once('}'));
            let (name, tail) = placeholder.ok_or_else(|| fail("a brace has no partner".into()))?;
            if !PLACEHOLDERS.split(", ").any(|known| known == name) {
                return Err(fail(format!(
                    "{{{name}}} is not a placeholder; they are {PLACEHOLDERS}"
                )));
            }
            rest = tail;
        }
        Ok(Self(template.to_owned()))
    }
}

impl NameTemplate {
    /// The template that keeps a client's folders below this one's, unless this one does. The file's
    /// name begins with `own_id`, if there is one.
    pub(crate) fn for_tree(&self, own_id: Option<&str>) -> Option<Self> {
        // A template without the name is meant to keep clients' names off the disk.
        let has_name = self.0.contains("{name}") || self.0.contains("{stem}");
        if self.0.contains("{path}") || !has_name {
            return None;
        }
        let (above, last) = self
            .0
            .split_at(self.0.rfind('/').map_or(0, |slash| slash + 1));
        let needs_id = last.contains("{id}") && !above.contains("{id}");
        let id_folder = if needs_id { "{id}/" } else { "" };
        let id = own_id.map(|id| format!("{id}-")).unwrap_or_default();
        Some(Self(format!("{above}{id_folder}{{folders}}{id}{{name}}")))
    }

    pub(crate) fn expand(
        &self,
        folder: Option<&StorePath>,
        stamp: &Stamp,
        original: &Original<'_>,
    ) -> Result<StorePath, Problem> {
        let name = safe_name(original.name);
        let (stem, extension) = split_extension(&name);
        let client_path = original.path.unwrap_or_default();
        let folders = match client_path.rfind(['/', '\\']) {
            Some(slash @ 1..) => &client_path[..=slash],
            _ => "",
        };
        let mut path = String::with_capacity(64 + name.len());
        let time = |part| stamp.time.get(part).unwrap_or_default();
        // Braces come in pairs, so text and placeholders take turns.
        let mut elements = self.0.split(['{', '}']);
        while let Some(text) = elements.next() {
            path.push_str(text);
            match elements.next().unwrap_or_default() {
                "date" => path.push_str(time(0..10)),
                "time" => path.extend([time(11..13), time(14..16)]),
                "year" => path.push_str(time(0..4)),
                "month" => path.push_str(time(5..7)),
                "day" => path.push_str(time(8..10)),
                "hour" => path.push_str(time(11..13)),
                "minute" => path.push_str(time(14..16)),
                "id" => path.push_str(&stamp.id),
                "name" => path.push_str(&name),
                "stem" => path.push_str(stem),
                "ext" => path.push_str(extension.trim_start_matches('.')),
                "path" => path.extend([folders, &name]),
                // Only `for_tree` writes this one.
                "folders" => path.push_str(folders),
                "field" => path.push_str(&safe_name(original.field)),
                _ => {}
            }
        }
        safe_path(folder, &path)
    }
}

/// Makes any text into a path below `folder`. It fails only where `folder` leaves no room.
pub(crate) fn safe_path(folder: Option<&StorePath>, wanted: &str) -> Result<StorePath, Problem> {
    let (folders, name) = wanted.rsplit_once(['/', '\\']).unwrap_or(("", wanted));
    let segments = folders
        .split(['/', '\\'])
        .filter(|segment| !matches!(*segment, "" | "." | ".."));
    let mut path = folder.map_or_else(String::new, |folder| format!("{folder}/"));
    let room = (MAX_PATH - MAX_MARK)
        .checked_sub(path.len())
        .filter(|&room| room > 2 * MAX_EXTENSION)
        .ok_or_else(too_long)?;
    let name = fit(&safe_name(name), "", room.min(MAX_NAME));
    for segment in segments {
        let segment = fit(&safe_name(segment), "", MAX_NAME);
        // The innermost folders are given up first.
        if path.len() + segment.len() + 1 + name.len() > MAX_PATH - MAX_MARK {
            break;
        }
        path.extend([&segment, "/"]);
    }
    StorePath::checked(path + &name)
}

/// `path` with `mark` before its extension.
pub(crate) fn marked(path: &StorePath, mark: &str) -> Result<StorePath, Problem> {
    let (_, name) = path.split();
    let folder = &path.as_str()[..path.as_str().len() - name.len()];
    StorePath::checked(format!("{folder}{}", fit(name, mark, MAX_NAME)))
}

/// One segment, in NFC, that no shell, terminal or listing will take for something else.
fn safe_name(name: &str) -> String {
    let unsafe_char = |c: char| {
        let reorders = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        c.is_control() || reorders || matches!(c, '/' | '\\' | '\u{2028}' | '\u{2029}')
    };
    let name = name.trim_start_matches(' ').trim_end_matches([' ', '.']);
    let replace = |c| if unsafe_char(c) { '_' } else { c };
    let mut safe: String = if name.is_ascii() {
        name.chars().map(replace).collect()
    } else {
        name.nfc().map(replace).collect()
    };
    if safe.is_empty() {
        safe.push_str("file");
    } else if safe.starts_with(['.', '-']) {
        safe.insert(0, '_');
    }
    safe
}

/// The extension keeps its dot.
pub(crate) fn split_extension(name: &str) -> (&str, &str) {
    let dot = name
        .rfind('.')
        .filter(|&dot| dot > 0 && name.len() - dot <= MAX_EXTENSION);
    name.split_at(dot.unwrap_or(name.len()))
}

/// `name` with `mark` after its stem, and the stem cut so that it all fits in `max` bytes.
pub(crate) fn fit(name: &str, mark: &str, max: usize) -> String {
    let (stem, extension) = split_extension(name);
    let stem = &stem[..stem.floor_char_boundary(max - mark.len() - extension.len())];
    [stem, mark, extension].concat()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn expand(template: &str, client: &str) -> String {
        let stamp = Stamp {
            id: "ID".into(),
            time: "2026-12-20T10:05:00.123Z".into(),
        };
        let name = client.rsplit(['/', '\\']).next().unwrap();
        let original = Original {
            field: "f/g",
            name,
            path: (name != client).then_some(client),
        };
        template
            .parse::<NameTemplate>()
            .unwrap()
            .expand(None, &stamp, &original)
            .unwrap()
            .to_string()
    }

    #[test]
    fn each_placeholder_has_its_value() {
        assert_eq!(
            "{date}/{time}/{id}-{name}".parse::<NameTemplate>().unwrap(),
            NameTemplate::default()
        );
        assert_eq!(
            expand("{date}/{time}/{id}-{name}", "a/b.tar.gz"),
            "2026-12-20/1005/ID-b.tar.gz"
        );
        assert_eq!(
            expand(
                "{year}{month}{day}{hour}{minute}/{ext}/{field}/{stem}",
                "b.tar.gz"
            ),
            "202612201005/gz/f_g/b.tar"
        );
        assert_eq!(expand("{id}.{ext}", "README"), "ID");
        assert_eq!(
            expand("up/{path}", "album/2026/a.jpg"),
            "up/album/2026/a.jpg"
        );
    }

    #[test]
    fn a_hostile_name_becomes_a_harmless_one() {
        for (client, path) in [
            ("../../etc/passwd", "etc/passwd"),
            ("/etc/..", "etc/file"),
            ("C:\\dir\\a.txt", "C:/dir/a.txt"),
            (".ssh/.htaccess", "_.ssh/_.htaccess"),
            ("-rf", "_-rf"),
            ("a\r\n\0\u{1b}b\u{202e}.txt", "a____b_.txt"),
            ("e\u{301}.txt", "\u{e9}.txt"),
            ("", "file"),
        ] {
            assert_eq!(expand("{path}", client), path, "{client:?}");
        }
    }

    #[test]
    fn a_missing_name_does_not_turn_its_folder_into_the_file() {
        for wanted in ["bob/", "bob/.", "bob/.."] {
            assert_eq!(safe_path(None, wanted).unwrap().as_str(), "bob/file");
        }
    }

    #[test]
    fn a_long_name_is_cut_at_a_character_and_keeps_its_extension() {
        assert_eq!(
            expand("{id}-{name}", &format!("{}.jpeg", "é".repeat(300))),
            format!("ID-{}.jpeg", "é".repeat(123))
        );
    }

    #[test]
    fn a_template_that_points_outside_or_is_misspelt_is_refused() {
        for (template, why) in [
            ("../{name}", "`..`"),
            ("/{name}", "slash"),
            ("{nam}", "{nam}"),
            ("{name", "brace"),
            ("", "empty"),
        ] {
            let error = template.parse::<NameTemplate>().unwrap_err().to_string();
            assert!(error.contains(why), "{error}");
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn any_text_gives_a_path_in_its_folder_with_room_for_a_mark(wanted in "([./\\\\ \\x00é😀a-]{0,9}|[é😀a]{60,300}/?){0,12}") {
            let folder = StorePath::new("in").unwrap();
            let path = safe_path(Some(&folder), &wanted).unwrap();
            prop_assert!(path.starts_with(&folder) && path != folder);
            prop_assert!(marked(&path, &"x".repeat(MAX_MARK)).is_ok());
        }
    }
}
