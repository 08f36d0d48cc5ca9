//! The bodies that are parsed, the same in every run.

use bytes::Bytes;

pub(crate) const BROWSER_BOUNDARY: &str = "----WebKitFormBoundary7MA4YWxkTrZu0gW";
pub(crate) const CURL_BOUNDARY: &str = "------------------------d74496d66958873e";
const FILE_BYTES: usize = 8 << 20;
const PIECE_BYTES: usize = 64 << 10;

pub(crate) struct Body {
    pub(crate) boundary: &'static str,
    pub(crate) pieces: Vec<Bytes>,
    /// The size of its parts' data, which every contender must find.
    pub(crate) data_len: usize,
}

impl Body {
    fn new(boundary: &'static str, parts: impl IntoIterator<Item = (String, Vec<u8>)>) -> Self {
        let (mut bytes, mut data_len) = (Vec::new(), 0);
        for (parameters, data) in parts {
            let head =
                format!("--{boundary}\r\nContent-Disposition: form-data; {parameters}\r\n\r\n");
            bytes.extend([head.as_bytes(), &data, b"\r\n"].concat());
            data_len += data.len();
        }
        bytes.extend(format!("--{boundary}--\r\n").bytes());
        let bytes = Bytes::from(bytes);
        let pieces = bytes
            .chunks(PIECE_BYTES)
            .map(|piece| bytes.slice_ref(piece))
            .collect();
        Self {
            boundary,
            pieces,
            data_len,
        }
    }

    fn file(boundary: &'static str, data: Vec<u8>) -> Self {
        Self::new(
            boundary,
            [("name=\"file\"; filename=\"a.bin\"".to_owned(), data)],
        )
    }

    pub(crate) fn random_file() -> Self {
        let mut data = vec![0; FILE_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut data);
        Self::file(BROWSER_BOUNDARY, data)
    }

    pub(crate) fn small_fields() -> Self {
        let field = |n| {
            (
                format!("name=\"field{n}\""),
                format!("the value of field {n}").into(),
            )
        };
        Self::new(BROWSER_BOUNDARY, (0..1000).map(field))
    }

    /// Files made of what a search for the delimiter stumbles over.
    pub(crate) fn awkward_files(boundary: &'static str) -> Vec<(&'static str, Self)> {
        let almost = format!("\r\n--{}#", &boundary[..boundary.len() - 1]);
        let beyond = format!("\r\n--{boundary}--#");
        let kinds = [
            ("crlf", "\r\n"),
            ("dashes", "-"),
            ("crlf-dashes", "\r\n--"),
            ("almost", &almost),
            ("beyond", &beyond),
        ];
        let mut random = fastrand::Rng::with_seed(1);
        let mut mixed = String::new();
        while mixed.len() < FILE_BYTES {
            mixed += kinds[random.usize(..kinds.len())].1;
        }
        // Delimiters that each go wrong at a different byte, which no branch predictor can learn.
        let mut spoilt = String::new();
        while spoilt.len() < FILE_BYTES {
            let mut delimiter = format!("\r\n--{boundary}");
            let at = random.usize(..delimiter.len());
            delimiter.replace_range(at..=at, "#");
            spoilt += &delimiter;
        }
        let file = |text: &str| {
            Self::file(
                boundary,
                text.repeat(FILE_BYTES.div_ceil(text.len())).into(),
            )
        };
        kinds
            .into_iter()
            .chain([("mixed", &*mixed), ("spoilt", &*spoilt)])
            .map(|(name, text)| (name, file(text)))
            .collect()
    }

    pub(crate) fn len(&self) -> u64 {
        self.pieces.iter().map(|piece| piece.len() as u64).sum()
    }
}
