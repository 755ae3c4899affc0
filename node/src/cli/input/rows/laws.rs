//! What the reader of imports has to keep to on any input. The fuzzer checks it.

use std::io::Cursor;

use tallystream_client::ImportRow;
use tallystream_core::stream::names;

use super::{Rows, normalize};
use crate::cli::output::csv::{guard, write_row};

/// All rows of `file`, or the error that stops them.
pub fn read_all(file: &[u8]) -> Result<Vec<ImportRow>, String> {
    let read = || {
        let mut text = Vec::new();
        normalize(file, &mut text)?;
        let mut rows = Rows::open(Cursor::new(text))?;
        std::iter::from_fn(|| rows.next().transpose()).collect::<anyhow::Result<_>>()
    };
    read().map_err(|error| format!("{error:#}"))
}

pub fn samples() -> Vec<Vec<u8>> {
    let files = [
        "Use\nSubject,Amount,ID,Time\na.b,5,x,2026-11-03T12:00:00.5+01:00\n'=c,-1,,3 Nov 2026\n",
        "subject;value;amount;time\r\n\"a;b\";7;;\r\n;;;\r\nc;;1;11/25/2026 1:05 PM GMT+1\r\n",
        "{\"subject\":\"a\",\"amount\":12345678901234567890123,\"time\":1793707200}\n",
    ];
    files.map(Vec::from).into()
}

/// The reader does not panic, the encoding makes no difference, and an exported subject comes back.
pub fn check(input: &[u8]) {
    let rows = read_all(input);
    let Ok(text) = str::from_utf8(input) else {
        return;
    };

    if !text.contains(['\0', '\u{feff}']) {
        let units = "\u{feff}".encode_utf16().chain(text.encode_utf16());
        let utf16 = Vec::from_iter(units.flat_map(u16::to_le_bytes));
        assert_eq!(read_all(&utf16), rows);
    }
    if names::check_subject(text).is_ok() {
        let mut file = b"subject,value\n".to_vec();
        write_row(&mut file, &[&*guard(text), "1"]).expect("memory can be written");
        let exported = ImportRow::value(text, 1).line(2);
        assert_eq!(read_all(&file), Ok(vec![exported]));
    }
}
