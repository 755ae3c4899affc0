//! Completes the OpenAPI document with what all routes have in common.

use serde_json::{Map, Value, json};
use tallystream_core::stream::settings::{Configuration, Syntax};
use tallystream_proto::v1::{ConsumerConfig, StreamConfig};
use utoipa::{
    IntoParams, OpenApi, PartialSchema, ToSchema,
    openapi::{
        self, RefOr, Schema,
        path::{Parameter, ParameterBuilder, ParameterIn},
    },
};

use super::{
    input::Duration,
    problem::{self, ProblemBody},
};

/// Where the document is served. It holds no data, and so needs no token.
pub const PATH: &str = "/v1/openapi.json";

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Tallystream",
        description = "Counters, limits, holds, sums, keys and messages. Any node takes any \
                       request. In answers, amounts are decimal strings and times are RFC 3339.",
    ),
    components(schemas(ProblemBody, Duration))
)]
struct Outline;

/// The text of the whole document, given what the routes have declared.
pub fn complete(routes: openapi::OpenApi) -> String {
    let mut document = json!(Outline::openapi().merge_from(routes));
    document["components"]["securitySchemes"] =
        json!({ "token": { "type": "http", "scheme": "bearer" } });
    // The empty entry is for a node that asks for no token.
    document["security"] = json!([{ "token": [] }, {}]);

    let mut paths = Map::new();
    for (path, item) in document["paths"].as_object().into_iter().flatten() {
        let mut item = item.clone();
        for operation in item.as_object_mut().into_iter().flat_map(Map::values_mut) {
            add_responses(&mut operation["responses"]);
        }
        // The router marks a parameter that may hold slashes, for which OpenAPI has no notation.
        paths.insert(path.replace("{*", "{"), item);
    }
    paths.insert(PATH.to_owned(), own_path());
    document["paths"] = paths.into();
    document.to_string()
}

fn own_path() -> Value {
    let content = json!({ "application/json": { "schema": { "type": "object" } } });
    json!({ "get": {
        "operationId": "get_openapi",
        "summary": "Returns this document.",
        "security": [],
        "responses": { "200": { "description": "The document", "content": content } },
    } })
}

/// Adds the errors that every route can give. A route that declares 429 is a limited one.
fn add_responses(responses: &mut Value) {
    let problem = |description: &str| {
        let schema = json!({ "$ref": "#/components/schemas/Problem" });
        let content = json!({ problem::CONTENT_TYPE: { "schema": schema } });
        json!({ "description": description, "content": content })
    };
    if responses.get("429").is_some() {
        responses["200"]["headers"] = rate_limit_headers();
        responses["429"] = problem("A limit or a rate would be exceeded. Nothing was changed.");
        responses["429"]["headers"] = rate_limit_headers();
        responses["429"]["headers"]["Retry-After"] = header(
            "integer",
            "The seconds after which it would pass, if it ever would.",
        );
    }
    responses["4XX"] = problem("The request was refused, and has changed nothing.");
    responses["5XX"] = problem(
        "The request could not be served. `outcome` says whether it may have taken effect.",
    );
}

fn header(kind: &str, description: &str) -> Value {
    json!({ "description": description, "schema": { "type": kind } })
}

fn rate_limit_headers() -> Value {
    json!({
        "RateLimit-Policy": header("string", "Each limit and rate, with its quota `q`."),
        "RateLimit": header("string", "Each, with its remainder `r` and its seconds to go `t`."),
        "RateLimit-Limit": header("integer", "The quota of the one with the least left."),
        "RateLimit-Remaining": header("integer", "What remains of that one."),
        "RateLimit-Reset": header("integer", "The seconds until that one is reset."),
    })
}

/// A schema that no derive can give.
pub fn schema_from(schema: Value) -> RefOr<Schema> {
    serde_json::from_value(schema).expect("our own schemas are well-formed")
}

/// Declares a type that stands for a header in the `params` of a route.
macro_rules! header_parameter {
    ($type:ident, $name:literal, $description:literal) => {
        #[doc = $description]
        pub struct $type;

        impl IntoParams for $type {
            fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
                let parameter = ParameterBuilder::new()
                    .name($name)
                    .parameter_in(ParameterIn::Header)
                    .required(openapi::Required::False)
                    .description(Some($description))
                    .schema(Some(String::schema()));
                vec![parameter.build()]
            }
        }
    };
}

header_parameter!(
    IdempotencyKey,
    "Idempotency-Key",
    "A message id. Within the stream's duplicate window, a repeat gets the first answer, and \
     another request with the same key gets 422."
);
header_parameter!(
    ProducerHeader,
    "Tally-Producer",
    "`PRODUCER:SEQUENCE:FLOOR`, with a producer from `POST /v1/producers`. A repeat of the \
     sequence gets the first answer, even if that was a refusal."
);
header_parameter!(
    IfMatch,
    "If-Match",
    "The revision that the key must have, as in its `ETag`."
);
header_parameter!(
    IfNoneMatch,
    "If-None-Match",
    "On a put, `*`: the key must have no value. On a get, revisions for which 304 will do."
);
header_parameter!(
    LastEventId,
    "Last-Event-ID",
    "The id of the last event that has arrived. The watch goes on after it."
);

/// Stands for a stream's settings as the body of a route.
pub struct StreamSettings;
/// Stands for a consumer's settings as the body of a route.
pub struct ConsumerSettings;

impl PartialSchema for StreamSettings {
    fn schema() -> RefOr<Schema> {
        settings_schema::<StreamConfig>()
    }
}

impl PartialSchema for ConsumerSettings {
    fn schema() -> RefOr<Schema> {
        settings_schema::<ConsumerConfig>()
    }
}

impl ToSchema for StreamSettings {}
impl ToSchema for ConsumerSettings {}

/// The schema of the settings that the core declares for `C`. `null` asks for a default.
fn settings_schema<C: Configuration>() -> RefOr<Schema> {
    let mut properties = Map::new();
    for setting in C::settings() {
        let mut schema = schema_of_syntax(setting.syntax);
        schema["description"] = setting.meaning.into();
        properties.insert(setting.name.to_owned(), schema);
    }
    schema_from(
        json!({ "type": "object", "properties": properties, "additionalProperties": false }),
    )
}

fn schema_of_syntax(syntax: Syntax) -> Value {
    let list_of = |kind: &str| json!({ "type": ["array", "null"], "items": { "type": kind } });
    match syntax {
        Syntax::Switch => json!({ "type": ["boolean", "null"] }),
        Syntax::Text => json!({ "type": ["string", "null"] }),
        Syntax::Count | Syntax::Replicas => json!({ "type": ["integer", "null"] }),
        Syntax::Size | Syntax::Duration | Syntax::Percent => {
            json!({ "type": ["integer", "string", "null"] })
        }
        Syntax::Subjects | Syntax::Links => list_of("string"),
        Syntax::Sources | Syntax::Windows => list_of("object"),
        Syntax::Durations => {
            json!({ "type": ["array", "null"], "items": { "type": ["integer", "string"] } })
        }
        Syntax::Rewrite => json!({ "type": ["object", "string", "null"] }),
        Syntax::Source => json!({ "type": ["object", "null"] }),
        Syntax::OneOf(choices) | Syntax::Start(choices) => {
            let words = choices.iter().map(|(word, _)| json!(word));
            let values = Vec::from_iter(words.chain([Value::Null]));
            json!({ "type": ["string", "null"], "enum": values })
        }
        Syntax::Json => {
            json!({ "type": ["object", "array", "string", "integer", "boolean", "null"] })
        }
    }
}
