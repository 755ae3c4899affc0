//! Reads the usual spellings of dates and times, and writes them in the one that a stream takes.
//!
//! That is a date such as `2026-11-03`, with or without a time of day and an offset. The stream
//! reads what has no offset in its own time zone.

use jiff::{
    Timestamp,
    civil::{Date, Time},
};

use super::cells::is_digits;
use crate::cli::output::csv::month_named;

/// What is wrong with a time, as the rest of a sentence about it.
type Flaw = &'static str;

const UNKNOWN: Flaw = "is not in a known form; write it as 2026-01-31 or 2026-01-31T12:00:00Z";
const NO_SUCH_TIME: Flaw = "does not exist on the calendar or the clock";
/// No zone is further from UTC than this.
const OFFSET_HOURS_MAX: i8 = 14;
const WEEKDAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];

pub fn read(text: &str) -> Result<String, Flaw> {
    let is_number = text.split(['.', ',']).count() <= 2
        && text.bytes().all(|byte| b"0123456789.,".contains(&byte));
    if is_number {
        return read_number(text);
    }

    let text = text.to_lowercase();
    let Some((before_colon, _)) = text.split_once(':') else {
        return Ok(read_date(&text)?.to_string());
    };
    let date_length = before_colon
        .trim_end_matches(|c: char| c.is_ascii_digit())
        .len();
    let (date, clock) = text.split_at(date_length);
    let date = read_date(date.strip_suffix('t').unwrap_or(date))?;
    let (time, offset) = read_clock(clock)?;
    Ok(format!("{}{offset}", date.to_datetime(time)))
}

/// Reads a date such as `20261103`, or a time since 1970, whose unit its length shows.
fn read_number(text: &str) -> Result<String, Flaw> {
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    match (whole.len(), fraction.len()) {
        (8, 0) => {
            let dashed = format!("{}-{}-{}", &whole[..4], &whole[4..6], &whole[6..]);
            Ok(read_date(&dashed)?.to_string())
        }
        (10, 0..=9) | (13 | 16 | 19, 0) => {
            let nanos = format!("{:0<19}", [whole, fraction].concat());
            let nanos = nanos.parse().map_err(|_| UNKNOWN)?;
            let time = Timestamp::from_nanosecond(nanos).map_err(|_| NO_SUCH_TIME)?;
            Ok(time.to_string())
        }
        (5, _) => Err(
            "is ambiguous, since spreadsheets number their days from different years; format the \
             column as dates",
        ),
        _ => Err(UNKNOWN),
    }
}

/// Reads a date in lower case.
fn read_date(text: &str) -> Result<Date, Flaw> {
    let mut named_month = None;
    let mut numbers = Vec::new();
    for word in text.split(|c: char| c.is_whitespace() || "-/.,".contains(c)) {
        let digits = ["st", "nd", "rd", "th"]
            .iter()
            .find_map(|ending| word.strip_suffix(ending));
        let digits = digits.unwrap_or(word);
        let is_weekday = word.len() >= 3 && WEEKDAYS.iter().any(|day| day.starts_with(word));

        if is_digits(digits) {
            numbers.push(digits);
        } else if let (None, Some(month)) = (named_month, month_named(word)) {
            named_month = Some(month);
        } else if !(is_weekday || matches!(word, "" | "at" | "of")) {
            return Err(UNKNOWN);
        }
    }

    let small = |digits: &str| digits.parse::<i8>().map_err(|_| NO_SUCH_TIME);
    let is_year = |digits: &str| digits.len() == 4;
    let (year, month, day) = match (named_month, &numbers[..]) {
        (Some(month), [year, day] | [day, year]) if is_year(year) => (year, month, small(day)?),
        (None, [year, month, day]) if is_year(year) => (year, small(month)?, small(day)?),
        (None, [first, second, year]) if is_year(year) => {
            let dotted = format!("{first}.{second}.{year}");
            let has_dots = text.replace(' ', "").contains(&dotted);
            let (month, day) = month_and_day(small(first)?, small(second)?, has_dots)?;
            (year, month, day)
        }
        (Some(_), [_, _]) | (None, [_, _, _]) => {
            return Err("is ambiguous, since its year does not have four digits");
        }
        _ => return Err(UNKNOWN),
    };
    let year = year.parse().map_err(|_| UNKNOWN)?;
    Date::new(year, month, day).map_err(|_| NO_SUCH_TIME)
}

/// Tells which of the two numbers before a year is the month. With dots, the day always is first.
fn month_and_day(first: i8, second: i8, has_dots: bool) -> Result<(i8, i8), Flaw> {
    if has_dots && second > 12 {
        Err("has no such month; with dots, the day comes first")
    } else if has_dots || first > 12 || first == second {
        Ok((second, first))
    } else if second > 12 {
        Ok((first, second))
    } else {
        Err("is ambiguous, since either number could be the month; write it as YYYY-MM-DD")
    }
}

/// Reads a time of day in lower case. Returns it with its offset, which is empty if it has none.
fn read_clock(text: &str) -> Result<(Time, String), Flaw> {
    let rest = text.trim_start_matches(|c: char| c.is_ascii_digit() || ":.,".contains(c));
    let digits = &text[..text.len() - rest.len()];
    let (hour, minutes) = digits.split_once(':').ok_or(UNKNOWN)?;
    let mut hour: u8 = hour.parse().map_err(|_| UNKNOWN)?;

    let mut rest = rest.trim();
    for (mark, hours_before) in [("am", 0), ("a.m.", 0), ("pm", 12), ("p.m.", 12)] {
        if let Some(after_mark) = rest.strip_prefix(mark) {
            if !(1..=12).contains(&hour) {
                return Err(NO_SUCH_TIME);
            }
            hour = hour % 12 + hours_before;
            rest = after_mark.trim();
            break;
        }
    }
    let time = format!("{hour:02}:{minutes}").parse();
    Ok((time.map_err(|_| NO_SUCH_TIME)?, read_offset(rest)?))
}

/// Reads a zone or an offset in lower case, and writes it as RFC 3339 does.
fn read_offset(text: &str) -> Result<String, Flaw> {
    let offset = text.trim_start_matches("utc").trim_start_matches("gmt");
    let offset = offset.trim_end_matches("utc").trim();
    let Some(digits) = offset.strip_prefix(['+', '-']) else {
        return match offset {
            _ if text.is_empty() => Ok(String::new()),
            "" | "z" => Ok("Z".to_owned()),
            _ if offset.bytes().all(|byte| byte.is_ascii_alphabetic()) => {
                Err("is ambiguous, since zones share their short names; give an offset as +01:00")
            }
            _ => Err(UNKNOWN),
        };
    };

    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() == 4 => digits.split_at_checked(2).ok_or(UNKNOWN)?,
        None => (digits, "00"),
    };
    let time: Time = format!("{hours:0>2}:{minutes}")
        .parse()
        .map_err(|_| UNKNOWN)?;
    if minutes.len() != 2 || time.hour() > OFFSET_HOURS_MAX {
        return Err(UNKNOWN);
    }
    Ok(format!("{}{}", &offset[..1], time.strftime("%H:%M")))
}
