"""Maps and sensors as GIS programs and dashboards take them: GeoTIFF, PNG, web tiles and GeoJSON."""
