//! A request that holds only a piece of a file gets no receipt.

use forebay_tests::{FORM_TYPE, Form, Server, chunked, head};

const PIECE: &[u8] = &[b'x'; 1000];

/// The names of a piece's number and of the count.
const COUNTED: [[&str; 2]; 11] = [
    ["chunkIndex", "totalChunks"],
    ["chunk_index", "total_chunks"],
    ["dzchunkindex", "dztotalchunkcount"],
    ["flowChunkNumber", "flowTotalChunks"],
    ["resumableChunkNumber", "resumableTotalChunks"],
    ["chunkNumber", "totalChunks"],
    ["chunk", "chunks"],
    ["qqpartindex", "qqtotalparts"],
    ["chunk-index", "total-chunk"],
    ["chunkIndex", "totalChunk"],
    ["chunkIndex", "chunkCount"],
];

fn with_fields(fields: &[(&str, &str)]) -> Vec<u8> {
    let add = |form: Form, &(name, value): &(&str, &str)| form.field(name, value);
    fields.iter().fold(Form::new().file("a", PIECE), add).end()
}

#[test]
fn a_piece_is_refused_by_its_fields_or_its_query() {
    let server = Server::start(&[]);
    for [number, count] in COUNTED {
        let form = with_fields(&[(number, "0"), (count, "3")]);
        let start = format!("POST /files/?{number}=0&{count}=3");
        for reply in [server.post(&form), server.request(&start, &[], PIECE)] {
            reply.problem(400, "partial_upload", &[count, "tus"]);
        }
    }
    for (fields, sign) in [
        (
            &[("metadata", r#"{"chunkIndex":0,"totalChunks":3}"#)][..],
            "totalChunks=3",
        ),
        (
            &[("metadata", r#"{"ChunkIndex":2,"TotalChunks":3}"#)],
            "TotalChunks=3",
        ),
        (
            &[("chunkMetadata", r#"{"Index":0,"TotalCount":2}"#)],
            "TotalCount=2",
        ),
        (
            &[("_chunkNumber", "0"), ("_totalSize", "3000")],
            "_totalSize",
        ),
        (
            &[("name", "a"), ("offset", "2000"), ("total", "3000")],
            "offset=2000",
        ),
    ] {
        server
            .post(&with_fields(fields))
            .problem(400, "partial_upload", &[sign]);
    }
    for (query, sign) in [
        ("partNumber=1&uploadId=x", "partNumber"),
        ("uploads", "uploads"),
        ("comp=block&blockid=QQ==", "comp"),
        ("uploadType=resumable", "uploadType"),
    ] {
        server
            .put(&format!("a?{query}"), PIECE)
            .problem(400, "partial_upload", &[sign]);
    }
    server.assert_untouched();
}

#[test]
fn a_piece_is_refused_by_its_headers() {
    let server = Server::start(&[]);
    let form = with_fields(&[]);
    for headers in [
        &["X-Content-Range: bytes 0-999/3000"][..],
        &["X-Content-Range: bytes 2000-2999/3000"],
        &["X-Content-Range: bytes 0-999/*"],
        &["X-Content-Range: bytes 0-1000/1001"],
        &["Content-Range: bytes 0-999/3000"],
        &["Upload-Length: 1001"],
        &["Upload-Defer-Length: 1"],
        &["Upload-Offset: 1000"],
        &["Upload-Incomplete: ?1"],
        &["X-Upload-Content-Length: 3000"],
        &["X-Goog-Upload-Protocol: resumable"],
        &["OC-Chunked: 1"],
        &["X-Update-Range: append"],
        &["uploader-chunks-total: 3", "uploader-chunk-number: 0"],
    ] {
        let (name, _) = headers[0].split_once(':').unwrap();
        let with = |other| [headers, &[other]].concat();
        let in_chunks = head("PUT /files/a", &with("Transfer-Encoding: chunked"), None);
        for reply in [
            server.request("PUT /files/a", headers, PIECE),
            server.request("POST /files/", &with(FORM_TYPE), &form),
            server
                .connect()
                .send([in_chunks, chunked(PIECE, &[300])].concat())
                .reply(),
        ] {
            reply.problem(400, "partial_upload", &[name, "tus"]);
        }
    }
    // FilePond's opening request, for a small file.
    let opening = Form::new().field("filepond", "{}").end();
    server
        .request("POST /files/", &[FORM_TYPE, "Upload-Length: 20"], &opening)
        .problem(400, "partial_upload", &["Upload-Length"]);
    server.assert_untouched();
}

#[test]
fn one_piece_of_one_is_a_whole_file() {
    let server = Server::start(&[]);
    for [number, count] in COUNTED {
        server
            .post(&with_fields(&[(number, "0"), (count, "1")]))
            .expect(201);
    }
    server
        .post(&with_fields(&[
            ("name", "a"),
            ("offset", "0"),
            ("total", "1000"),
        ]))
        .expect(201);
    for headers in [
        &["X-Content-Range: bytes 0-999/1000"][..],
        &["Content-Range: bytes 0-999/1000"],
        &[
            "Upload-Length: 1000",
            "Upload-Complete: ?1",
            "Upload-Offset: 0",
        ],
        &["Upload-Incomplete: ?0"],
    ] {
        let form_headers = [headers, &[FORM_TYPE]].concat();
        for reply in [
            server.request("POST /files/", headers, PIECE),
            server.request("POST /files/", &form_headers, &with_fields(&[])),
        ] {
            assert_eq!(server.stored(&reply.json(201)["files"][0]), PIECE);
        }
    }
}

#[test]
fn an_applications_own_fields_of_such_names_are_no_sign() {
    let server = Server::start(&[]);
    for fields in [
        &[("chunks", "5")][..],
        &[("chunk", "first"), ("chunks", "5")],
        &[("offset", "0"), ("total", "5000")],
        &[("metadata", "[1]")],
    ] {
        server.post(&with_fields(fields)).expect(201);
    }
    let without_file = Form::new().field("chunk", "1").field("chunks", "5");
    server.post(&without_file.end()).expect(201);
}

#[test]
fn an_application_that_joins_pieces_itself_can_have_them() {
    let server = Server::start(&["--allow-pieces"]);
    let receipt = server
        .post(&with_fields(&[("chunk", "1"), ("chunks", "3")]))
        .json(201);
    assert_eq!(server.stored(&receipt["files"][0]), PIECE);
}
