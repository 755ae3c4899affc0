//! Splits JSON Lines into cells. Each line is an object, whose fields are the columns.

use std::io::BufRead;

use anyhow::{Context, anyhow, bail};
use serde_json::value::RawValue;
use tallystream_client::ImportRow;

use super::{
    Lines, at_line,
    cells::{Cells, check_undamaged},
};

pub struct JsonLines<R>(pub(super) Lines<R>);

/// The fields stay as they are written, since a parser would round a large integer.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields, bound(deserialize = "'de: 'a"))]
struct Object<'a> {
    subject: Option<&'a RawValue>,
    amount: Option<&'a RawValue>,
    value: Option<&'a RawValue>,
    id: Option<&'a RawValue>,
    time: Option<&'a RawValue>,
}

impl<R: BufRead> JsonLines<R> {
    pub fn next(&mut self) -> anyhow::Result<Option<ImportRow>> {
        let Some(text) = self.0.next()? else {
            return Ok(None);
        };
        let line = self.0.number;
        let row = read_row(text.trim()).with_context(|| at_line(line))?;
        Ok(Some(row.line(line)))
    }
}

fn read_row(text: &str) -> anyhow::Result<ImportRow> {
    if !text.starts_with('{') {
        bail!("it is not a JSON object, as the lines before it are");
    }
    let object: Object<'_> = serde_json::from_str(text).map_err(|error| {
        // The parser has seen only this line.
        let message = error
            .to_string()
            .replace(" at line 1 column ", " at column ");
        anyhow!("it is not a row in JSON Lines: {message}")
    })?;
    let cells = Cells {
        subject: &cell("subject", object.subject)?,
        amount: &cell("amount", object.amount)?,
        value: &cell("value", object.value)?,
        id: &cell("id", object.id)?,
        time: &cell("time", object.time)?,
    };
    cells.into_row()
}

/// The text of a string or a number. A field that is missing or null is empty.
fn cell(name: &str, field: Option<&RawValue>) -> anyhow::Result<String> {
    let Some(json) = field.map(RawValue::get) else {
        return Ok(String::new());
    };
    match json.as_bytes().first() {
        Some(b'"') => Ok(serde_json::from_str(json)?),
        Some(b'-' | b'0'..=b'9') => check_undamaged(name, json).map(|()| json.to_owned()),
        _ => bail!("the {name} is neither a string nor a number"),
    }
}
