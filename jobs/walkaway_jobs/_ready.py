"""The ready jobs, for `walkaway worker walkaway_jobs:app`. They use the sample API."""

from walkaway import App

from . import _documents

app = App()
export_documents = app.job(scopes=_documents.SCOPES)(_documents.export_documents)
