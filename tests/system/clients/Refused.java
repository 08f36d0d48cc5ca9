// Refused.java URL FILE: puts FILE over HTTP/2 with Java's HttpClient and with OkHttp 3, and prints
// each reply's version, status and body. Neither client reads a reply before it has sent the body.
import java.io.File;
import java.net.Proxy;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpRequest.BodyPublishers;
import java.net.http.HttpResponse.BodyHandlers;
import java.nio.file.Path;
import java.time.Duration;
import java.util.concurrent.TimeUnit;
import okhttp3.OkHttpClient;
import okhttp3.Request;
import okhttp3.RequestBody;

public class Refused {
    private static final Duration PATIENCE = Duration.ofSeconds(60);

    public static void main(String[] arguments) throws Exception {
        var client = HttpClient.newBuilder().proxy(HttpClient.Builder.NO_PROXY).build();
        var put = HttpRequest.newBuilder(URI.create(arguments[0])).PUT(BodyPublishers.ofFile(Path.of(arguments[1])));
        var reply = client.sendAsync(put.build(), BodyHandlers.ofString()).get(PATIENCE.toSeconds(), TimeUnit.SECONDS);
        System.out.println(reply.version() + " " + reply.statusCode() + " " + reply.body().trim());

        var okhttp = new OkHttpClient.Builder().proxy(Proxy.NO_PROXY)
                .connectTimeout(PATIENCE).readTimeout(PATIENCE).writeTimeout(PATIENCE).build();
        var request = new Request.Builder().url(arguments[0]).put(RequestBody.create(null, new File(arguments[1])));
        try (var other = okhttp.newCall(request.build()).execute()) {
            System.out.println(other.protocol().name() + " " + other.code() + " " + other.body().string().trim());
        }
        // OkHttp's threads would keep the program running.
        System.exit(0);
    }
}
