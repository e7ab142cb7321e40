//! Serves `docs/openapi.json`. The tests here hold its routes to the router's.

use super::response::{self, Response};
use atoll_model::Format;
use hyper::StatusCode;

const FILE: &str = include_str!("../../../../docs/openapi.json");

pub fn file() -> Response {
    response::bytes(StatusCode::OK, Format::Json, FILE)
}

#[cfg(test)]
mod tests {
    use super::FILE;
    use crate::http::route::Route;
    use serde_json::Value;
    use std::collections::{BTreeMap, BTreeSet};

    /// The parameters that stand for the whole rest of a path.
    const RESTS: [&str; 5] = ["{key}", "{path}", "{file}", "{schedule}", "{lock}"];

    type Methods = BTreeSet<String>;

    fn described() -> BTreeMap<String, Methods> {
        let file: Value = serde_json::from_str(FILE).unwrap();
        assert_eq!(file["info"]["version"], env!("CARGO_PKG_VERSION"));
        let methods = |item: &Value| {
            let names = item.as_object().unwrap().keys().filter(|name| *name != "parameters");
            names.map(|name| name.to_uppercase()).collect()
        };
        let paths = file["paths"].as_object().unwrap();
        paths.iter().map(|(path, item)| (path.clone(), methods(item))).collect()
    }

    fn served(path: &str) -> Option<Methods> {
        Some(Route::parse(path).ok()?.methods().split(", ").map(String::from).collect())
    }

    fn example(template: &str) -> String {
        let parts = template.split('/').map(|part| if part.starts_with('{') { "x" } else { part });
        parts.collect::<Vec<_>>().join("/")
    }

    fn fits(template: &str, path: &str) -> bool {
        let mut parts = path.split('/');
        for wanted in template.split('/') {
            match parts.next() {
                // A handler's own path may be empty.
                part if RESTS.contains(&wanted) => return part.is_some() || wanted == "{path}",
                Some(part) if part == wanted || wanted.starts_with('{') => {}
                _ => return false,
            }
        }
        parts.next().is_none()
    }

    /// Paths that the router takes, among those made of the words in its source. Each is the start
    /// of a described path, and up to three words more.
    fn undescribed(described: &BTreeMap<String, Methods>) -> Vec<String> {
        let source = include_str!("route.rs").split("#[cfg(test)]").next().unwrap();
        let is_word =
            |text: &&str| text.bytes().all(|it| it.is_ascii_alphanumeric() || b"._-".contains(&it));
        let words: BTreeSet<_> = source.split('"').filter(is_word).chain(["x"]).collect();
        let mut paths = BTreeSet::new();
        for path in described.keys().map(|template| example(template)) {
            paths.extend(path.match_indices('/').map(|(at, _)| path[..at].to_owned()));
        }
        let (mut paths, mut missing) = (Vec::from_iter(paths), Vec::new());
        let has_rest = |template: &&String| RESTS.iter().any(|rest| template.ends_with(rest));
        let open_ended: Vec<_> = described.keys().filter(has_rest).collect();
        for _ in 0..3 {
            let longer = |path| words.iter().map(move |word| format!("{path}/{word}"));
            paths.retain(|path| !open_ended.iter().any(|template| fits(template, path)));
            paths = paths.iter().flat_map(longer).collect();
            for (path, methods) in paths.iter().filter_map(|path| Some((path, served(path)?))) {
                if !described.iter().any(|(template, it)| *it == methods && fits(template, path)) {
                    missing.push(path.clone());
                }
            }
        }
        missing
    }

    #[test]
    fn every_described_route_is_served_with_its_methods() {
        for (template, methods) in described() {
            assert_eq!(served(&example(&template)), Some(methods), "{template}");
        }
    }

    #[test]
    fn every_served_route_is_described() {
        let mut described = described();
        assert_eq!(undescribed(&described).first(), None);
        described.remove("/v1/spaces/{tenant}/{space}/jobs/{id}/cancel");
        assert!(undescribed(&described).contains(&"/v1/spaces/x/x/jobs/x/cancel".to_owned()));
    }
}
