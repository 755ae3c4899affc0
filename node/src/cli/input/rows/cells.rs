//! Makes a row of its cells, and refuses those that are ambiguous or damaged.

use anyhow::{anyhow, bail, ensure};
use tallystream_client::{BigInt, ImportRow};
use tallystream_core::stream::{bounds::DIGITS_MAX, names, number::Number};
use tallystream_proto::quoted;

use super::times;

/// What stands between the groups of a number's digits, or before its fraction, in some country.
const SEPARATORS: [char; 8] = [',', '.', '\'', '’', '_', ' ', '\u{a0}', '\u{202f}'];
/// What a spreadsheet saves in the place of a cell that it could not compute or show.
const SPREADSHEET_ERRORS: [&str; 7] = [
    "#REF!", "#N/A", "#NAME?", "#VALUE!", "#DIV/0!", "#NUM!", "#ERROR!",
];

/// The text in each column of a row. It is empty where the row has none.
pub struct Cells<'a> {
    pub subject: &'a str,
    pub amount: &'a str,
    pub value: &'a str,
    pub id: &'a str,
    pub time: &'a str,
}

impl Cells<'_> {
    pub fn into_row(self) -> anyhow::Result<ImportRow> {
        ensure!(!self.subject.is_empty(), "the row has no subject");
        names::check_subject(self.subject).map_err(|error| anyhow!(error.message))?;
        let row = match (self.amount, self.value) {
            ("", "") => bail!("the row has neither an amount nor a value"),
            (amount, "") => ImportRow::amount(self.subject, read_number("amount", amount)?),
            ("", value) => ImportRow::value(self.subject, read_number("value", value)?),
            _ => bail!("the row has both an amount and a value"),
        };
        if self.time.is_empty() {
            return Ok(row.id(self.id));
        }
        let time = times::read(self.time)
            .map_err(|flaw| anyhow!("the time {} {flaw}", quoted(self.time)))?;
        Ok(row.id(self.id).time(time))
    }
}

/// Whether `text` is one digit or more.
pub fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Refuses a cell whose content a spreadsheet has replaced. `name` is that of its column.
pub fn check_undamaged(name: &str, cell: &str) -> anyhow::Result<()> {
    let is_rounded =
        cell.split_once("E+")
            .or(cell.split_once("e+"))
            .is_some_and(|(mantissa, exponent)| {
                is_digits(&mantissa.replacen(['.', ','], "", 1)) && is_digits(exponent)
            });
    if is_rounded {
        bail!(rounded(name, cell));
    }
    ensure!(
        !SPREADSHEET_ERRORS.contains(&cell),
        "the {name} {} is a spreadsheet's error, and what the cell held is lost",
        quoted(cell)
    );
    Ok(())
}

fn rounded(name: &str, cell: &str) -> String {
    format!(
        "the {name} {} is in scientific notation, so it may have been rounded; format the column \
         as text, and fill it again from its source",
        quoted(cell)
    )
}

fn read_number(name: &str, cell: &str) -> anyhow::Result<BigInt> {
    // Some spreadsheets write the minus sign of typography.
    let cell = &cell.replacen('\u{2212}', "-", 1);
    if let Ok(number) = Number::parse_amount(cell) {
        return Ok(number.into());
    }

    let unsigned = cell.strip_prefix(['+', '-']).unwrap_or(cell);
    let (mantissa, exponent) = unsigned.split_once(['E', 'e']).unwrap_or((unsigned, ""));
    let groups = Vec::from_iter(mantissa.split(SEPARATORS));
    let is_numeric = groups.iter().all(|group| is_digits(group));
    if is_numeric && is_digits(exponent.trim_start_matches(['+', '-'])) {
        bail!(rounded(name, cell));
    }

    let flaw = match groups[..] {
        _ if !is_numeric || mantissa != unsigned => "is not a whole number".to_owned(),
        [_] => format!("has more than {DIGITS_MAX} digits"),
        [_, last] if last.len() == 3 && mantissa.contains([',', '.']) => {
            "is ambiguous, since its separator could mark thousands or a fraction; write numbers \
             without separators"
                .to_owned()
        }
        [.., last] if last.len() == 3 => "has separators; write only its digits".to_owned(),
        [_, last] if last.trim_matches('0').is_empty() => {
            "has decimals; write it as a whole number, in the unit that the counter has".to_owned()
        }
        _ => "has a fraction; count in the smallest unit, such as 150 cents for 1.50".to_owned(),
    };
    bail!("the {name} {} {flaw}", quoted(cell))
}
