//! Summing counters.
//!
//! A sum can have any number of rows, so they are sent as they come, and the total last. If the sum
//! fails after the first rows, the connection is broken off, and the body is no valid JSON.

use std::num::NonZeroU32;

use axum::{
    body::Body,
    http::header,
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde_json::json;
use tallystream_proto::{
    quoted,
    v1::{SumCountersRequest, SumCountersResponse},
};
use utoipa::IntoParams;

use crate::api::{
    http::v1::{
        call::{Call, Reply},
        input::query_time,
        problem::Problem,
    },
    time,
    views::sums::{Sum, SumRow},
};

#[derive(Clone, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct SumQuery {
    /// A subject, with or without wildcards.
    filter: String,
    /// Sums the totals of the windows from this time or date on, and not the values.
    from: Option<String>,
    /// Ends before this time or date. The default is the end of the present window.
    to: Option<String>,
    /// Gives a row for each window of this kind, such as `day`.
    by: Option<String>,
    /// Gives a row for each group of counters that share the tokens at these positions, as in `2`
    /// or `2,3`. With `subject`, there is a row for each counter.
    group_by: Option<String>,
    /// Keeps only so many rows, the largest first.
    #[param(value_type = Option<u32>, minimum = 1)]
    top: Option<NonZeroU32>,
    /// This is needed if the filter reaches into several streams.
    stream: Option<String>,
}

impl SumQuery {
    fn into_request(self) -> Reply<SumCountersRequest> {
        let mut request = SumCountersRequest {
            stream: self.stream.unwrap_or_default(),
            filter: self.filter,
            from_time: query_time(self.from),
            to_time: query_time(self.to),
            by: self.by.unwrap_or_default(),
            top: self.top.map_or(0, NonZeroU32::get),
            ..SumCountersRequest::default()
        };
        for key in self.group_by.iter().flat_map(|keys| keys.split(',')) {
            match key.parse() {
                Ok(position) => request.group_by_tokens.push(position),
                Err(_) if key == "subject" => request.group_by_subject = true,
                Err(_) => {
                    let key = quoted(key);
                    let message = format!(
                        "group_by takes positions of tokens, from 1, or subject, and not {key}"
                    );
                    return Err(Problem::bad_request(message));
                }
            }
        }
        Ok(request)
    }
}

/// Sums the values of counters, or their totals over a span of time.
#[utoipa::path(
    get,
    path = "/v1/sums",
    tag = "sums",
    params(SumQuery),
    responses((status = 200, description = "The sum", body = Sum)),
)]
pub async fn sum_counters(call: Call<(), SumQuery>) -> Reply<Response> {
    let mut writer = SumWriter {
        has_groups: call.query.group_by.is_some(),
        has_rows: false,
    };
    let responses = call
        .service
        .sum_counters(call.query.clone().into_request()?)
        .await?;

    // Only a sum with a row for each counter sends rows before it has read all. Any other fails in
    // the place of its first response, if at all, and is answered with its status.
    let responses = call.lasting(responses).await?;
    let parts = responses.map_ok(move |response| writer.text_of(response));
    let text = stream::iter([Ok(r#"{"rows":["#.to_owned())]).chain(parts);
    Ok((
        [(header::CONTENT_TYPE, "application/json")],
        Body::from_stream(text),
    )
        .into_response())
}

/// Writes a [`Sum`] in parts, from within its list of rows on.
struct SumWriter {
    has_groups: bool,
    /// Whether a row has been written.
    has_rows: bool,
}

impl SumWriter {
    fn text_of(&mut self, response: SumCountersResponse) -> String {
        let mut text = String::new();
        for row in response.rows {
            if self.has_rows {
                text.push(',');
            }
            self.has_rows = true;
            let row = SumRow {
                group: self.has_groups.then_some(row.group),
                start: row.start_unix_nanos.map(time::format_short),
                val: row.val,
            };
            text += &json!(row).to_string();
        }

        if let Some(total) = response.total {
            text.push(']');
            let sum = json!(Sum::new(total.val, Vec::new(), total.unplaced));
            let fields = sum.as_object().into_iter().flatten();
            for (name, value) in fields.filter(|(name, _)| *name != "rows") {
                text += &format!(r#","{name}":{value}"#);
            }
            text.push('}');
        }
        text
    }
}
