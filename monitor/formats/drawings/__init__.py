"""State machines as they are drawn: PlantUML, Mermaid and UML XMI."""
