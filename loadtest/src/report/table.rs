//! A table in plain words, which the text and the page each draw in their own way.

pub(super) struct Table {
    pub(super) title: &'static str,
    pub(super) heads: Vec<&'static str>,
    pub(super) rows: Vec<Row>,
    /// What it comes to, a paragraph each.
    pub(super) notes: Vec<String>,
}

pub(super) struct Row {
    pub(super) cells: Vec<String>,
    /// The last cell says so in words; the page adds colour.
    pub(super) is_bad: bool,
}
