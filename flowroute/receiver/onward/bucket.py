"""The requests that we make of S3, and what their failures mean. Only this module knows boto3."""

import base64
import hashlib
import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, BinaryIO

import boto3
from botocore import exceptions
from botocore.config import Config
from urllib3.exceptions import HTTPError

from flowroute.receiver.onward.faults import (
    ConflictError,
    GoneError,
    OutageError,
    TaskError,
    UnsupportedError,
)
from flowroute.receiver.onward.settings import Destination

log = logging.getLogger(__name__)

_CONFLICTS = {"PreconditionFailed", "ConditionalRequestConflict", "412"}
# Stores that keep objects as files cannot have both `a` and `a/b`.
_CONFLICTS |= {"ExistingObjectIsDirectory", "ExistingObjectIsFile", "XMinioParentIsObject"}
_ABSENCES = {"404", "NoSuchKey", "NoSuchUpload", "InvalidObjectState", "InvalidRange"}
_CREDENTIALS = "Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and what they are allowed to do"


@dataclass(frozen=True, slots=True)
class Stored:
    """An object, as a look at it found it."""

    key: str
    etag: str
    length: int
    modified_ns: int
    metadata: Mapping[str, str]


class Bucket:
    """Threads may share it."""

    def __init__(self, destination: Destination) -> None:
        self._name = destination.bucket
        self._conditional = True
        if destination.endpoint:
            # Another maker's store has no use for an EC2 instance's role.
            os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")
        options: dict[str, Any] = {
            "signature_version": "s3v4",
            "max_pool_connections": 32,
            "retries": {"mode": "standard", "total_max_attempts": 1},  # the courier retries
        }
        if "request_checksum_calculation" in Config.OPTION_DEFAULTS:
            # Every store checks Content-MD5; many refuse the trailers that newer boto3 would add.
            options["request_checksum_calculation"] = "when_required"
            options["response_checksum_validation"] = "when_required"
        self._session: Any = None
        with self._translated():
            self._session = boto3.Session()
            if self._session.get_credentials() is None:
                raise exceptions.NoCredentialsError
            self._client, self._hasty = (
                self._session.client(
                    "s3",
                    endpoint_url=destination.endpoint,
                    region_name=self._session.region_name or "us-east-1",
                    config=Config(connect_timeout=connect, read_timeout=read, **options),
                )
                for connect, read in ((10, 120), (2, 3))
            )
        events = self._client.meta.events
        events.register("provide-client-params.s3.*", _take_condition)
        events.register("before-call.s3.*", _send_condition)

    def check(self) -> None:
        try:
            self._call("list_objects_v2", MaxKeys=0)
        except GoneError as error:
            raise OutageError(f"{error}. Is --export-endpoint an S3 server?") from None

    def look(self, key: str) -> Stored | None:
        try:
            return _stored(key, self._call("head_object", Key=key))
        except GoneError:
            return None

    @contextmanager
    def reading(
        self, key: str, span: range, hasty: bool = False
    ) -> Iterator[tuple[Stored, BinaryIO]]:
        """With `hasty`, a store that does not answer is given up within seconds."""
        with self._translated():
            client = self._hasty if hasty else self._client
            answer = client.get_object(Bucket=self._name, Key=key, Range=_range(span))
            with closing(answer["Body"]) as body:
                yield _stored(key, answer), body

    def put(
        self, key: str, data: bytes, metadata: Mapping[str, str], replaces: Stored | None
    ) -> None:
        """Writes only if `replaces`, or nothing, is still there."""
        md5 = base64.b64encode(hashlib.md5(data, usedforsecurity=False).digest()).decode()
        self._write("put_object", replaces, Key=key, Body=data, ContentMD5=md5, Metadata=metadata)

    def copy(self, source: Stored, key: str) -> None:
        self._call("copy_object", Key=key, **self._from(source))

    def begin_upload(self, key: str, metadata: Mapping[str, str]) -> str:
        return str(self._call("create_multipart_upload", Key=key, Metadata=metadata)["UploadId"])

    def parts(self, key: str, upload: str) -> dict[int, str]:
        """The ETag of each part that has arrived."""
        with self._translated():
            pages = self._client.get_paginator("list_parts").paginate(
                Bucket=self._name, Key=key, UploadId=upload
            )
            return {p["PartNumber"]: p["ETag"] for page in pages for p in page.get("Parts", ())}

    def put_part(self, key: str, upload: str, number: int, body: object, md5: bytes) -> str:
        part = {"Key": key, "UploadId": upload, "PartNumber": number, "Body": body}
        return str(
            self._call("upload_part", ContentMD5=base64.b64encode(md5).decode(), **part)["ETag"]
        )

    def copy_part(self, key: str, upload: str, number: int, source: Stored, span: range) -> str:
        part = {"Key": key, "UploadId": upload, "PartNumber": number, **self._from(source)}
        answer = self._call("upload_part_copy", CopySourceRange=_range(span), **part)
        return str(answer["CopyPartResult"]["ETag"])

    def complete(self, key: str, upload: str, etags: list[str], replaces: Stored | None) -> None:
        parts = {"Parts": [{"PartNumber": n, "ETag": etag} for n, etag in enumerate(etags, 1)]}
        self._write(
            "complete_multipart_upload", replaces, Key=key, UploadId=upload, MultipartUpload=parts
        )

    def abort(self, key: str, upload: str) -> None:
        with suppress(GoneError):
            self._call("abort_multipart_upload", Key=key, UploadId=upload)

    def _from(self, source: Stored) -> dict[str, object]:
        where = {"Bucket": self._name, "Key": source.key}
        return {"CopySource": where, "CopySourceIfMatch": source.etag}

    def _write(self, operation: str, replaces: Stored | None, **arguments: object) -> None:
        if self._conditional:
            condition = {"If-Match": replaces.etag} if replaces else {"If-None-Match": "*"}
            with suppress(UnsupportedError):
                self._call(operation, Condition=condition, **arguments)
                return
        self._call(operation, **arguments)
        if self._conditional:
            self._conditional = False
            log.warning(
                "the bucket's server has no conditional writes, so let only one receiver at a "
                "time export a gateway's files"
            )

    def _call(self, operation: str, **arguments: object) -> Any:
        with self._translated():
            return getattr(self._client, operation)(Bucket=self._name, **arguments)

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except exceptions.ClientError as error:
            raise self._refusal(error.response) from None
        except (exceptions.NoCredentialsError, exceptions.PartialCredentialsError):
            raise OutageError(
                "there are no credentials for the bucket. Set AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, or AWS_SHARED_CREDENTIALS_FILE"
            ) from None
        except (exceptions.BotoCoreError, HTTPError) as error:
            # A key with a line break in it is refused in words that quote the request's header.
            if type(error) is exceptions.HTTPClientError and "header" in str(error).lower():
                raise OutageError(f"a request cannot be formed. {_CREDENTIALS}") from None
            raise OutageError(f"the bucket cannot be reached: {error}") from None

    def _refusal(self, response: Any) -> TaskError:
        code = str(response.get("Error", {}).get("Code"))
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        # The server's own words are left out: some repeat the request's credentials.
        text = f"the bucket's server answered {status}" + f" {code:.60}" * (code != str(status))
        if code in _CONFLICTS:
            return ConflictError(text)
        if code in _ABSENCES:
            return GoneError(text)
        if status == 501:
            return UnsupportedError(text)
        if code == "NoSuchBucket":
            return OutageError(f"there is no bucket named {self._name}. Create it")
        if code == "RequestTimeTooSkewed":
            return OutageError(f"{text}. Set this machine's clock")
        if status in (401, 403):
            return OutageError(f"{text}. {_CREDENTIALS}")
        if status == 301 or code == "AuthorizationHeaderMalformed":
            return OutageError(f"{text}. Set AWS_DEFAULT_REGION to the bucket's region")
        return OutageError(text) if status in (429, 502, 503, 504) else TaskError(text)


# Debian 12's boto3 is older than conditional writes and has no argument for them.


def _take_condition(params: dict[str, Any], context: dict[str, Any], **_: object) -> None:
    context["flowroute_condition"] = params.pop("Condition", {})


def _send_condition(params: dict[str, Any], context: dict[str, Any], **_: object) -> None:
    params["headers"].update(context.get("flowroute_condition", {}))


def _range(span: range) -> str:
    return f"bytes={span.start}-{span.stop - 1}"


def _stored(key: str, answer: Any) -> Stored:
    length = int(answer.get("ContentRange", "").rpartition("/")[2] or answer["ContentLength"])
    metadata = {name.lower(): value for name, value in answer.get("Metadata", {}).items()}
    modified = int(answer["LastModified"].timestamp()) * 10**9
    return Stored(key, answer["ETag"], length, modified, metadata)
