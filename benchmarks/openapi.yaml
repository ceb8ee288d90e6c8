# What Prism and the monitor check in the benchmark.
openapi: 3.0.3
info: {title: things, version: "1"}
paths:
  /plain:
    get:
      responses:
        "200": {description: Anything}
  /things/{id}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    get:
      parameters:
        - {name: limit, in: query, schema: {type: integer, maximum: 100}}
      responses:
        "200": {$ref: "#/components/responses/Thing"}
    put:
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, required: [amount], properties: {amount: {type: number, minimum: 1}}}
      responses:
        "200": {$ref: "#/components/responses/Thing"}
components:
  responses:
    Thing:
      description: A thing
      content:
        application/json:
          schema:
            type: object
            required: [id, state, amount]
            properties:
              id: {type: integer}
              state: {type: string, enum: [open, closed]}
              amount: {type: number}
              tags: {type: array, items: {type: string}}
