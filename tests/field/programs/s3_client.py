import io

import boto3
from boto3.s3.transfer import TransferConfig
from botocore.config import Config
from botocore.exceptions import ClientError
from stories import maybe, new_name, play_on_request, refused, some

ODD_KEYS = ["dir/", "dir", "a//b", "a/b", "/lead", "with space+plus", "100%2F", "semi;colon", "é/ü?"]
PART = 5 * 1024 * 1024


def new_bucket(url):
    config = Config(s3={"addressing_style": "path"}, retries={"total_max_attempts": 1})
    client = boto3.Session().client("s3", endpoint_url=url, config=config)
    client.create_bucket(Bucket=(bucket := new_name()))
    return client, bucket


def begin_upload(client, bucket, key):
    return {
        "Bucket": bucket,
        "Key": key,
        "UploadId": client.create_multipart_upload(Bucket=bucket, Key=key)["UploadId"],
    }


def complete_with_one_part(client, upload):
    tag = client.upload_part(**upload, PartNumber=1, Body=new_name().encode())["ETag"]
    client.complete_multipart_upload(**upload, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": tag}]})


def legal(url, blocks):
    client, bucket = new_bucket(url)
    for key in ODD_KEYS:
        client.put_object(Bucket=bucket, Key=key, Body=key.encode())
    client.put_object_tagging(Bucket=bucket, Key="dir", Tagging={"TagSet": [{"Key": "a", "Value": "b"}]})
    client.delete_object_tagging(Bucket=bucket, Key="dir")
    client.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/dir")
    for key in ODD_KEYS:
        client.delete_object(Bucket=bucket, Key=key)
    client.put_object(Bucket=bucket, Key="short/lived", Body=b"x")
    client.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "short/lived"}, {"Key": "copy"}]})
    for key in "big//file", "folder/":
        complete_with_one_part(client, begin_upload(client, bucket, key))
    upload = begin_upload(client, bucket, "given up")
    client.upload_part(**upload, PartNumber=7, Body=b"x")
    with refused(ClientError):
        client.complete_multipart_upload(**upload, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": "wrong"}]})
    client.abort_multipart_upload(**upload)
    config = TransferConfig(multipart_threshold=PART, multipart_chunksize=PART)
    client.upload_fileobj(io.BytesIO(bytes(2 * PART + 1)), bucket, "three parts at once", Config=config)


def illegal(url, blocks):
    client, bucket = new_bucket(url)
    upload = begin_upload(client, bucket, "a/b")
    client.abort_multipart_upload(**upload)
    with refused(ClientError) as caught:
        client.abort_multipart_upload(**upload)
    assert caught.error.response["Error"]["Code"] == "NoSuchUpload"


def late_part(url, blocks):
    client, bucket = new_bucket(url)
    upload = begin_upload(client, bucket, "a/b")
    complete_with_one_part(client, upload)
    with refused(ClientError) as caught:
        client.upload_part(**upload, PartNumber=2, Body=b"late")
    assert caught.error.response["Error"]["Code"] == ("NoSuchUpload" if blocks else "500"), caught.error.response


def varied(url, blocks):
    """Each kind of call with values of its own, and with reads."""
    client, bucket = new_bucket(url)
    for key in f"{new_name()}.txt", f"photos {some(99)}/{new_name()}", f"{new_name()}/{some(12)}/{new_name()}.csv":
        for _ in range(some(2)):
            client.put_object(Bucket=bucket, Key=key, Body=new_name().encode())
        client.head_object(Bucket=bucket, Key=key)
        if maybe():
            client.get_object(Bucket=bucket, Key=key)["Body"].read()
        client.delete_object(Bucket=bucket, Key=key)
    complete_with_one_part(client, upload := begin_upload(client, bucket, f"big/{new_name()}"))
    client.head_object(Bucket=bucket, Key=upload["Key"])
    upload = begin_upload(client, bucket, new_name())
    for number in range(some(3)):
        client.upload_part(**upload, PartNumber=number + 1, Body=new_name().encode())
    client.list_parts(**upload)
    client.abort_multipart_upload(**upload)
    with refused(ClientError):
        client.abort_multipart_upload(**upload)


play_on_request({story.__name__: story for story in (legal, illegal, late_part, varied)})
