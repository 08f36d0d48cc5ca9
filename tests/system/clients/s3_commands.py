"""s3_commands.py ENDPOINT BUCKET KEY: sends each of S3's operations that change something, and prints statuses."""

import json
import sys

import boto3
import botocore
from botocore.config import Config

endpoint, bucket, key = sys.argv[1:]
config = Config(parameter_validation=False, inject_host_prefix=False, retries={"total_max_attempts": 1})
client = boto3.client("s3", endpoint_url=endpoint, config=config)
GIVEN = {"Bucket": bucket, "Key": key, "CopySource": f"{bucket}/other"}
PLAIN = {"string": "1", "integer": 1, "long": 1, "boolean": True, "list": [], "timestamp": 0, "blob": b""}


def least(shape):
    if shape.type_name != "structure":
        return PLAIN[shape.type_name]
    return {name: GIVEN.get(name) or least(shape.members[name]) for name in shape.required_members}


statuses = {}


def note(event_name, response_dict, **_):
    statuses[event_name.rsplit(".", 1)[1]] = response_dict["status_code"]


client.meta.events.register("before-parse.s3", note)
model = client.meta.service_model
for name in model.operation_names:
    operation = model.operation_model(name)
    is_change = operation.http["method"] not in ("GET", "HEAD")
    if is_change and "Bucket" in operation.input_shape.required_members:
        try:
            getattr(client, botocore.xform_name(name))(**least(operation.input_shape))
        except (botocore.exceptions.ClientError, botocore.parsers.ResponseParserError):
            pass
print(json.dumps(statuses))
