"""OpenAPI files of any size."""


def many_resources(count):
    """Each resource has four operations, and a schema that refers to two others."""

    def reference(index):
        return {"$ref": f"#/components/schemas/T{index % count}"}

    paths, schemas = {}, {}
    for index in range(count):
        fields = {"id": {"type": "integer"}, **{f"f{number}": {"type": "string"} for number in range(8)}}
        links = {"a": reference(index + 1), "b": reference(index * 7 + 3)}
        schemas[f"T{index}"] = {"type": "object", "properties": fields | links}
        body = {"content": {"application/json": {"schema": reference(index)}}}
        read = {"responses": {"200": {"description": "x", **body}}}
        write, delete = {"requestBody": body, **read}, {"responses": {"204": {"description": "x"}}}
        paths[f"/t{index}s"] = {"post": write}
        paths[f"/t{index}s/{{id}}"] = {"get": read, "put": write, "delete": delete}
    return {
        "openapi": "3.0.3",
        "info": {"title": "t", "version": "1"},
        "paths": paths,
        "components": {"schemas": schemas},
    }
