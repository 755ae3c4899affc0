use tallystream_client::{BigInt, ImportRow};

use super::{ROW_BYTES_MAX, laws::read_all, times};

fn refusal(file: impl AsRef<[u8]>) -> String {
    read_all(file.as_ref()).expect_err("the file is refused")
}

#[test]
fn a_table_is_read_in_any_usual_form() {
    let utf16 = |text: &str, to_bytes: fn(u16) -> [u8; 2]| {
        Vec::from_iter(text.encode_utf16().flat_map(to_bytes))
    };
    let plain = "subject,amount\nü.a,5\nb,-7\n";
    let files: [(Vec<u8>, [u64; 2]); 12] = [
        (plain.into(), [2, 3]),
        (format!("\u{feff}{plain}").into(), [2, 3]),
        (utf16(&format!("\u{feff}{plain}"), u16::to_le_bytes), [2, 3]),
        (utf16(plain, u16::to_be_bytes), [2, 3]),
        ("SUBJECT;Amount\r\nü.a;5\r\n\r\nb;-7".into(), [2, 4]),
        ("amount\tsubject\r+5\tü.a\r−7\tb\r".into(), [2, 3]),
        (format!("Usage, by subject\n\n{plain}\n\n").into(), [4, 5]),
        ("sep=;\nsubject;amount\nü.a;5\n;\nb;-7\n".into(), [3, 5]),
        (",subject,amount,\n,ü.a,5,\n,b,-7,\n".into(), [2, 3]),
        ("subject,amount,id,time\nü.a,5\nb,-7,,,\n".into(), [2, 3]),
        ("\"subject\", \"amount\"\n \"ü.a\", 5 \nb,\"-7\"".into(), [2, 3]),
        (
            "{\"subject\":\"ü.a\",\"amount\":5,\"id\":null}\r\n\n{\"amount\":\"-7\",\"subject\":\"b\"}"
                .into(),
            [1, 3],
        ),
    ];
    for (file, [first, second]) in files {
        let rows = vec![
            ImportRow::amount("ü.a", 5).line(first),
            ImportRow::amount("b", -7).line(second),
        ];
        assert_eq!(read_all(&file), Ok(rows), "{}", file.escape_ascii());
    }
}

#[test]
fn numbers_of_any_size_stay_exact() {
    let digits = "123456789012345678901234567890";
    let row = ImportRow::value("a", digits.parse::<BigInt>().unwrap()).id(digits);
    let json = format!("\n{{\"subject\":\"a\",\"value\":{digits},\"id\":{digits}}}");
    for file in [json, format!("subject,value,id\na,{digits},{digits}")] {
        assert_eq!(read_all(file.as_bytes()), Ok(vec![row.clone().line(2)]));
    }
}

#[test]
fn a_file_without_rows_is_an_import_of_nothing() {
    for file in ["", "\n \n", "subject,value\n"] {
        assert_eq!(read_all(file.as_bytes()), Ok(vec![]));
    }
}

#[test]
fn a_doubtful_row_is_refused_with_its_line_and_cause() {
    for (row, cause) in [
        ("a,\"1,000\",,", "\"1,000\" is ambiguous"),
        ("a,1,000", "\"1,000\" is ambiguous"),
        ("a,1,000,,", "\"1,000\" is ambiguous"),
        ("a,1.000,,", "is ambiguous"),
        ("a,1 000 000,,", "has separators"),
        ("a,1.50,,", "smallest unit"),
        ("a,5.0,,", "has decimals"),
        ("a,1,1.23e+29,", "scientific notation"),
        ("a,1, \"x,y\"", "begins with a quote"),
        ("a,1.23E+29,,", "scientific notation"),
        ("a,1e3,,", "scientific notation"),
        ("a,1,1.23E+29,", "the id \"1.23E+29\" is in scientific"),
        ("1.23E+29,1,,", "the subject \"1.23E+29\" is in scientific"),
        ("a,1,#REF!,", "a spreadsheet's error"),
        ("a,$5,,", "not a whole number"),
        ("a,,,", "neither an amount nor a value"),
        (",5,,", "no subject"),
        ("a b,5,,", "white space"),
        ("a.*,5,,", "wildcard"),
        ("a,1,,03/04/2026", "either number could be the month"),
        ("a,1,,,extra", "\"extra\" has no heading"),
        ("a,1,\"open", "is a quote left open"),
        ("subject,amount,id,time", "not a whole number"),
    ] {
        let error = refusal(format!("subject,amount,id,time\r\nb,1\r\n\r\n{row}\r\n"));
        assert!(error.starts_with("line 4: "), "{row}: {error}");
        assert!(error.contains(cause), "{row}: {error}");
    }
}

#[test]
fn a_doubtful_file_is_refused_with_its_cause() {
    let long = "x".repeat(2 * ROW_BYTES_MAX as usize);
    let gap = "\n".repeat(2 * ROW_BYTES_MAX as usize);
    let files: [(Vec<u8>, &str); 17] = [
        ("a,5\nb,7\n".into(), "no header names"),
        (
            "u.a;1,000\nsubject;amount\n".into(),
            "line 1: it looks like a row",
        ),
        (b"PK\x03\x04\0\0".into(), "a workbook"),
        (
            "{\"subject\":\"a\",\"amount\":1,\"id\":1.2e+29}".into(),
            "scientific",
        ),
        (
            "a,5\nsubject,amount\n".into(),
            "line 1: it looks like a row",
        ),
        ("subject,amount,tme\n".into(), "line 1: the column \"tme\""),
        ("subject,amount,Amount\n".into(), "two columns amount"),
        (
            "subject,amount,value\na,1,1".into(),
            "line 2: the row has both",
        ),
        (
            b"subject,amount\n\xfc,1\n".into(),
            "line 2: it is not UTF-8",
        ),
        (b"\xff\xfes\0u".into(), "damaged UTF-16"),
        (
            format!("subject,amount\n{long},1").into(),
            "line 2: the row has 131072",
        ),
        (format!("subject,amount\n{gap}a,1").into(), "empty lines"),
        ("[{\"subject\":\"a\"}]".into(), "a JSON array"),
        (
            "{\"subject\":\"a\",\"amont\":1}".into(),
            "unknown field `amont`",
        ),
        ("{\"subject\":\"a\",\"amount\":1.5}".into(), "smallest unit"),
        (
            "{\"subject\":\"a\",\"amount\":true}".into(),
            "neither a string",
        ),
        (
            "{\"subject\":\"a\",\"amount\":1}\n[\"a\",1]".into(),
            "line 2: it is not a JSON",
        ),
    ];
    for (file, cause) in files {
        let error = refusal(file);
        assert!(error.contains(cause), "{cause}: {error}");
    }
}

#[test]
fn dates_and_times_are_read_in_their_usual_spellings() {
    for text in [
        "2026-11-25",
        "2026/11/25",
        "20261125",
        "25.11.2026",
        "25/11/2026",
        "11/25/2026",
        "25-Nov-2026",
        "25 November 2026",
        "Nov. 25th, 2026",
        "Wednesday, November 25, 2026",
    ] {
        assert_eq!(times::read(text).as_deref(), Ok("2026-11-25"), "{text}");
    }
    for (text, expected) in [
        ("3.4.2026", "2026-04-03"),
        ("04/04/2026", "2026-04-04"),
        ("2 August 2026", "2026-08-02"),
        ("2026-11-25 9:05", "2026-11-25T09:05:00"),
        ("11/25/2026 12:05:01 AM", "2026-11-25T00:05:01"),
        ("Nov 25, 2026 at 1:05pm", "2026-11-25T13:05:00"),
        ("2026-11-25T09:05:00.250Z", "2026-11-25T09:05:00.25Z"),
        ("2026-11-25 09:05:00 UTC", "2026-11-25T09:05:00Z"),
        ("2026-11-25 09:05:00+01", "2026-11-25T09:05:00+01:00"),
        ("2026-11-25 09:05:00 -0330", "2026-11-25T09:05:00-03:30"),
        ("Wed, 25 Nov 2026 09:05:00 GMT", "2026-11-25T09:05:00Z"),
        ("1795597500", "2026-11-25T09:05:00Z"),
        ("1795597500250", "2026-11-25T09:05:00.25Z"),
    ] {
        assert_eq!(times::read(text).as_deref(), Ok(expected), "{text}");
    }
    for (text, flaw) in [
        ("03/04/2026", "could be the month"),
        ("03-04-2026", "could be the month"),
        ("Wed. 03/04/2026", "could be the month"),
        ("11.25.2026", "the day comes first"),
        ("2026-11-25 14:30-15:30", "known form"),
        ("25/11/26", "four digits"),
        ("25-Nov-26", "four digits"),
        ("46351", "spreadsheets number"),
        ("2026-11-25 09:05 CST", "short names"),
        ("2026-02-30", "does not exist"),
        ("2026-11-25 25:00", "does not exist"),
        ("2026-11-25 13:00 pm", "does not exist"),
        ("2026-11", "known form"),
        ("09:05", "known form"),
        ("yesterday", "known form"),
    ] {
        assert!(times::read(text).unwrap_err().contains(flaw), "{text}");
    }
}
