def test_samples_in_place_of_an_empty_library_are_announced(site):
    site.library.mkdir()
    site.serve("-K", 2, "--library", site.library, "--sample-size", 1000)
    notice = f"The folder {site.library} has no files, so random samples are served instead."
    assert notice in site.server.output
    assert site.operator.placement().notices == [notice]
    assert [file.size for file in site.operator.files()] == [1000, 1000]
