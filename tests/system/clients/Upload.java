// Upload.java URL FOLDER: posts each file in FOLDER with Java's HttpClient, as a form and as a raw
// body, and prints the replies. The client asks for h2c, and sends the form in chunks.
import static java.nio.charset.StandardCharsets.UTF_8;

import java.net.URI;
import java.net.URLEncoder;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpRequest.BodyPublishers;
import java.net.http.HttpResponse.BodyHandlers;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;

public class Upload {
    public static void main(String[] arguments) throws Exception {
        var client = HttpClient.newBuilder().proxy(HttpClient.Builder.NO_PROXY).build();
        var url = URI.create(arguments[0]);
        for (Path file : Files.newDirectoryStream(Path.of(arguments[1]))) {
            String name = file.getFileName().toString();
            String encoded = "filename*=UTF-8''" + URLEncoder.encode(name, UTF_8).replace("+", "%20");
            String before = "--j=B\r\nContent-Disposition: form-data; name=title\r\n\r\nGr\u00f6\u00dfe \u2713\r\n"
                    + "--j=B\r\nContent-Disposition: form-data; name=file; " + encoded + "\r\n\r\n";
            var pieces = List.of(before.getBytes(UTF_8), Files.readAllBytes(file), "\r\n--j=B--".getBytes(UTF_8));
            var form = HttpRequest.newBuilder(url)
                    .header("Content-Type", "multipart/form-data; charset=UTF-8; boundary=j=B")
                    .POST(BodyPublishers.ofByteArrays(pieces));
            var raw = HttpRequest.newBuilder(url)
                    .header("Content-Disposition", "attachment; " + encoded)
                    .expectContinue(true)
                    .POST(BodyPublishers.ofFile(file));
            for (var request : List.of(form, raw)) {
                System.out.write(client.send(request.build(), BodyHandlers.ofByteArray()).body());
            }
        }
        System.out.flush();
    }
}
