//! A real node's replies fit the OpenAPI file that it serves.

use crate::harness::{Bed, guest_path, installed, run};
use tokio::process::Command;

#[tokio::test]
async fn every_route_answers_as_the_openapi_file_says() {
    let bed = Bed::start(2, &[]).await;
    let mut python = Command::new("python3");
    python.env("PYTHONPATH", installed("jsonschema")).arg("-B");
    python.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/openapi/tour.py"));
    python.args([bed.nodes[0].url(), bed.admin_token(), bed.nodes[1].id()]);
    run(python.arg(guest_path("bank").parent().unwrap()), None).await.text();
}
